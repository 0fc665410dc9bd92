/* main.c: one libcryptsetup operation on a copy of a header. See layers/crypt/helper.h. */
#include <libcryptsetup.h>
#include <signal.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "../../layers/crypt/helper.h"
#include "base/bytes.h"
#include "base/fs.h"
#include "base/json.h"
#include "base/locked_memory.h"

#define HEADER_PATH "/proc/self/fd/3"
#define GRAPH_TOKEN "viola"
#define GROUP_TOKEN "viola-group"
#define HEADER_BYTES (16 * MIB)
#define USUAL_COPY_BYTES (16 * KIB)
#define LARGE_COPY_BYTES (64 * KIB)
#define SEALED_BYTES (crypto_secretbox_NONCEBYTES + crypto_secretbox_MACBYTES + GROUP_KEY_BYTES)
#define LONGEST_INPUT (9 * MIB)

struct job {
    struct request request;
    struct reply reply;
    struct crypt_device *device;
    char *passphrase, *graph;
    uint8_t sealing_key[crypto_secretbox_KEYBYTES]; /* encrypts the group key in the header */
    struct error error, complaint;                  /* ours, and the library's last */
};

static void remember_complaint(int level, const char *message, void *context)
{
    struct job *job = context;

    if (level == CRYPT_LOG_ERROR)
        error_format(&job->complaint, "%.*s", (int)strcspn(message, "\n"), message);
}

static int explain(struct job *job, int result, const char *what)
{
    if (result >= 0)
        return 0;
    return FAIL(&job->error, -result, "%s: %s", what,
                *job->complaint.text ? job->complaint.text : strerror(-result));
}

static int open_device(struct job *job)
{
    uint64_t size = job->request.detached_size;
    int data_fd = size ? memfd_create("data", 0) : -1;
    char data_path[32];

    snprintf(data_path, sizeof(data_path), "/proc/self/fd/%d", data_fd);
    if (size && ftruncate(data_fd, (off_t)size) < 0)
        return fail_errno(&job->error, "cannot create a file in RAM");
    crypt_set_log_callback(NULL, remember_complaint, job);
    /* Without locks, libcryptsetup leaves a damaged copy as it is, until a change writes both
     * copies. */
    crypt_metadata_locking(NULL, 0);
    return explain(job, crypt_init_data_device(&job->device, HEADER_PATH, size ? data_path : NULL),
                   "cannot start libcryptsetup");
}

static int find_token(struct job *job, const char *wanted)
{
    for (int token = 0; token < crypt_token_max(CRYPT_LUKS2); token++) {
        const char *type = NULL;

        if (crypt_token_status(job->device, token, &type) > CRYPT_TOKEN_INACTIVE && type &&
            strcmp(type, wanted) == 0)
            return token;
    }
    return CRYPT_ANY_TOKEN;
}

/* NULL if the header has none. */
static json_t *read_token(struct job *job, const char *type)
{
    const char *text = NULL;
    int token = job->reply.volume.version == 2 ? find_token(job, type) : CRYPT_ANY_TOKEN;

    if (token < 0 || crypt_token_json_get(job->device, token, &text) < 0)
        return NULL;
    return json_loads(text, 0, NULL);
}

/* Consumes the token. */
static int write_token(struct job *job, json_t *token)
{
    char *text = json_dumps(token, JSON_COMPACT);
    int result =
        crypt_token_json_set(job->device, find_token(job, json_member_text(token, "type")), text);

    free(text);
    json_decref(token);
    return explain(job, result, "cannot store a token in the header");
}

static void read_hex(const json_t *token, const char *key, uint8_t *bytes, size_t length)
{
    const char *hex = json_member_text(token, key);

    if (hex)
        sodium_hex2bin(bytes, length, hex, strlen(hex), NULL, NULL, NULL);
}

static void describe_token(struct job *job, struct volume *volume)
{
    json_t *token = read_token(job, GRAPH_TOKEN);

    volume->has_token = token;
    read_hex(token, "hash", volume->graph_hash, sizeof(volume->graph_hash));
    json_decref(token);
}

static void describe(struct job *job)
{
    struct crypt_device *device = job->device;
    struct volume *volume = &job->reply.volume;
    uint64_t copy_bytes = 4 * KIB, slots_bytes = 0;

    volume->version = strcmp(crypt_get_type(device), CRYPT_LUKS1) == 0 ? 1 : 2;
    volume->sector_size = (uint32_t)crypt_get_sector_size(device);
    volume->data_offset = crypt_get_data_offset(device) * 512;
    volume->iv_offset = crypt_get_iv_offset(device);
    snprintf(volume->cipher, sizeof(volume->cipher), "%s-%s", crypt_get_cipher(device),
             crypt_get_cipher_mode(device));
    snprintf(volume->uuid, sizeof(volume->uuid), "%s", crypt_get_uuid(device));
    crypt_get_metadata_size(device, &copy_bytes, &slots_bytes);
    volume->copy_bytes = copy_bytes;
    volume->header_bytes = volume->version * copy_bytes + slots_bytes;
    volume->key_slots = 0;
    for (int slot = 0; slot < crypt_keyslot_max(crypt_get_type(device)); slot++) {
        crypt_keyslot_info state = crypt_keyslot_status(device, slot);

        volume->key_slots += state == CRYPT_SLOT_ACTIVE || state == CRYPT_SLOT_ACTIVE_LAST;
    }
    describe_token(job, volume);
}

struct copy {
    bool has_magic, is_whole, is_unformatted;
    uint64_t sequence;
};

static struct copy examine_copy(uint64_t offset, size_t length)
{
    const size_t sequence_at = 16, hash_name_at = 72, checksum_at = 448, checksum_room = 64;
    uint8_t *bytes = must_calloc(length, 1), stored[crypto_hash_sha256_BYTES],
            found[sizeof(stored)];
    struct copy copy = {pread(HELPER_HEADER_FD, bytes, length, (off_t)offset) == (ssize_t)length &&
                        memcmp(bytes, offset ? "SKUL\xba\xbe" : "LUKS\xba\xbe", 6) == 0};

    memcpy(stored, bytes + checksum_at, sizeof(stored));
    memset(bytes + checksum_at, 0, checksum_room);
    crypto_hash_sha256(found, bytes, length);
    copy.is_whole = copy.has_magic && (memcmp(bytes + hash_name_at, "sha256", 7) != 0 ||
                                       memcmp(stored, found, sizeof(found)) == 0);
    copy.is_unformatted = memcmp(bytes, UNFINISHED_MAGIC, strlen(UNFINISHED_MAGIC)) == 0;
    copy.sequence = get_be64(bytes + sequence_at);
    free(bytes);
    return copy;
}

static bool is_better(struct copy a, struct copy b)
{
    return a.is_whole && (!b.is_whole || a.sequence > b.sequence);
}

/* libcryptsetup does not say which copy it has used. */
static void compare_copies(struct volume *volume)
{
    struct copy primary = examine_copy(0, volume->copy_bytes);
    struct copy secondary = examine_copy(volume->copy_bytes, volume->copy_bytes);

    volume->damage = is_better(secondary, primary)   ? PRIMARY_DAMAGED
                     : is_better(primary, secondary) ? SECONDARY_DAMAGED
                                                     : NO_DAMAGE;
    volume->is_interrupted =
        secondary.is_unformatted ||
        (primary.has_magic && secondary.has_magic && primary.sequence != secondary.sequence);
}

static int load(struct job *job)
{
    struct volume *volume = &job->reply.volume;
    struct crypt_params_integrity integrity = {0};
    uint32_t requirements = 0;

    if (crypt_load(job->device, CRYPT_LUKS, NULL) < 0)
        return FAIL(&job->error, EBADMSG, "its LUKS header is damaged in every copy%s%s",
                    *job->complaint.text ? ": " : "", job->complaint.text);
    describe(job);
    if ((uses_key_slots(job->request.action)
             ? volume->header_bytes
             : volume->version * volume->copy_bytes) > job->request.copied_bytes)
        return FAIL(&job->error, EAGAIN, "its LUKS header is cut short");
    if (volume->version == 1)
        return 0;
    compare_copies(volume);
    crypt_persistent_flags_get(job->device, CRYPT_FLAGS_REQUIREMENTS, &requirements);
    if (requirements)
        return FAIL(&job->error, ENOTSUP, "it is being re-encrypted; let cryptsetup finish that");
    if (crypt_get_integrity_info(job->device, &integrity) == 0 && integrity.integrity)
        return FAIL(&job->error, ENOTSUP, "LUKS with integrity protection is not supported");
    return 0;
}

static int set_cost(struct job *job)
{
    const struct request *request = &job->request;
    bool is_luks1 = job->reply.volume.version == 1;
    const struct crypt_pbkdf_type *defaults =
        crypt_get_pbkdf_type_params(is_luks1 ? CRYPT_KDF_PBKDF2 : request->pbkdf);

    if (!defaults)
        return FAIL(&job->error, EINVAL, "libcryptsetup has no pbkdf '%s'", request->pbkdf);

    struct crypt_pbkdf_type cost = *defaults;
    if (request->iterations) {
        cost.iterations = request->iterations;
        cost.time_ms = 0;
        cost.flags |= CRYPT_PBKDF_NO_BENCHMARK;
    }
    if (request->memory_kib && cost.max_memory_kb)
        cost.max_memory_kb = request->memory_kib;
    return explain(job, crypt_set_pbkdf_type(job->device, &cost), "cannot use this pbkdf");
}

/* A graph may take half of the header's room for JSON. */
static size_t longest_graph(uint64_t copy_bytes)
{
    return (copy_bytes - 4 * KIB) / 2;
}

/* The hash is of the text as it came, so that the layer can tell when it has changed. */
static int set_graph(struct job *job)
{
    uint8_t hash[sizeof(job->reply.volume.graph_hash)];
    char hex[2 * sizeof(hash) + 1];
    size_t length = job->request.graph_length;
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    crypto_generichash(hash, sizeof(hash), (uint8_t *)job->graph, length, NULL, 0);
    return write_token(
        job,
        json_pack("{s:s, s:[], s:s, s:o, s:s*}", "type", GRAPH_TOKEN, "keyslots", "hash",
                  sodium_bin2hex(hex, sizeof(hex), hash, sizeof(hash)), "written",
                  json_bits((uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec), "graph",
                  length <= longest_graph(job->reply.volume.copy_bytes) ? job->graph : NULL));
}

/* Each volume of a group gets another key, so that equal data differs from disk to disk. */
static void derive_volume_key(struct job *job, const uint8_t *nonce)
{
    struct volume *volume = &job->reply.volume;

    crypto_generichash(volume->key, sizeof(volume->key), nonce, crypto_secretbox_NONCEBYTES,
                       job->request.group_key, GROUP_KEY_BYTES);
}

static void derive_sealing_key(struct job *job)
{
    const struct volume *volume = &job->reply.volume;

    crypto_generichash(job->sealing_key, sizeof(job->sealing_key), volume->key, volume->key_length,
                       NULL, 0);
}

/* `sealed` comes with its nonce filled in. */
static int write_group_key(struct job *job, uint8_t *sealed)
{
    char hex[2 * SEALED_BYTES + 1];

    derive_sealing_key(job);
    crypto_secretbox_easy(sealed + crypto_secretbox_NONCEBYTES, job->request.group_key,
                          GROUP_KEY_BYTES, sealed, job->sealing_key);
    return write_token(job,
                       json_pack("{s:s, s:[], s:s, s:i}", "type", GROUP_TOKEN, "keyslots", "sealed",
                                 sodium_bin2hex(hex, sizeof(hex), sealed, SEALED_BYTES),
                                 "key-bytes", (int)job->reply.volume.key_length));
}

static void read_group_key(struct job *job)
{
    json_t *token = read_token(job, GROUP_TOKEN);
    uint8_t sealed[SEALED_BYTES] = {0};

    read_hex(token, "sealed", sealed, sizeof(sealed));
    json_decref(token);
    derive_sealing_key(job);
    if (crypto_secretbox_open_easy(job->reply.group_key, sealed + crypto_secretbox_NONCEBYTES,
                                   SEALED_BYTES - crypto_secretbox_NONCEBYTES, sealed,
                                   job->sealing_key) != 0)
        sodium_memzero(job->reply.group_key, GROUP_KEY_BYTES);
}

static int take_key_from_group(struct job *job)
{
    json_t *token = read_token(job, GROUP_TOKEN);
    uint64_t length = json_member_bits(token, "key-bytes");
    uint8_t sealed[SEALED_BYTES] = {0};

    read_hex(token, "sealed", sealed, sizeof(sealed));
    json_decref(token);
    if (!length || length > LONGEST_KEY)
        return FAIL(&job->error, EPERM, "it was not formatted in a key group");
    job->reply.volume.key_length = (uint32_t)length;
    derive_volume_key(job, sealed);
    return 0;
}

static int add_key(struct job *job)
{
    const struct volume *volume = &job->reply.volume;

    return explain(job,
                   crypt_keyslot_add_by_volume_key(job->device, CRYPT_ANY_SLOT,
                                                   (const char *)volume->key, volume->key_length,
                                                   job->passphrase, job->request.passphrase_length),
                   "cannot add the key");
}

/* The volume's key is random, so its digest gains nothing from a slow hash, which every volume of
 * a group would wait for. */
static int set_quick_digest(struct job *job)
{
    const struct crypt_pbkdf_type cost = {CRYPT_KDF_PBKDF2, "sha256", .iterations = 1000,
                                          .flags = CRYPT_PBKDF_NO_BENCHMARK};

    return explain(job, crypt_set_pbkdf_type(job->device, &cost), "cannot use pbkdf2");
}

/* A group can gain many disks, so its headers have room for a long graph. */
static int choose_header_size(struct job *job, bool is_grouped)
{
    uint64_t *copy_bytes = &job->reply.volume.copy_bytes;

    *copy_bytes = USUAL_COPY_BYTES;
    if (!is_grouped && job->request.graph_length <= longest_graph(USUAL_COPY_BYTES) / 2)
        return 0;
    *copy_bytes = LARGE_COPY_BYTES;
    return explain(
        job, crypt_set_metadata_size(job->device, *copy_bytes, HEADER_BYTES - 2 * *copy_bytes),
        "cannot size the header");
}

static int format(struct job *job)
{
    struct volume *volume = &job->reply.volume;
    struct crypt_params_luks2 params = {.sector_size = volume->sector_size};
    char cipher[sizeof(volume->cipher)], *mode = cipher;
    bool is_grouped = !sodium_is_zero(job->request.group_key, GROUP_KEY_BYTES);
    uint8_t sealed[SEALED_BYTES];

    memcpy(cipher, volume->cipher, sizeof(cipher));
    strsep(&mode, "-");
    randombytes_buf(sealed, crypto_secretbox_NONCEBYTES);
    if (is_grouped)
        derive_volume_key(job, sealed);
    else
        randombytes_buf(volume->key, volume->key_length);

    int err = is_grouped ? set_quick_digest(job) : set_cost(job);
    if (!err)
        err = choose_header_size(job, is_grouped);
    if (!err)
        err = explain(job,
                      crypt_format(job->device, CRYPT_LUKS2, cipher, mode, NULL,
                                   (const char *)volume->key, volume->key_length, &params),
                      "cannot format");
    if (!err && is_grouped)
        err = write_group_key(job, sealed);
    if (!err && is_grouped)
        err = set_cost(job);
    if (!err)
        err = add_key(job);
    return err ? err : set_graph(job);
}

static int try_passphrase(struct job *job, size_t start, size_t end)
{
    struct volume *volume = &job->reply.volume;
    size_t key_length = sizeof(volume->key);
    int slot = crypt_volume_key_get(job->device, CRYPT_ANY_SLOT, (char *)volume->key, &key_length,
                                    job->passphrase + start, end - start);

    volume->key_length = slot >= 0 ? (uint32_t)key_length : 0;
    return slot;
}

/* Returns the slot. */
static int find_slot(struct job *job)
{
    size_t length = job->request.passphrase_length;
    bool has_newline = length && job->passphrase[length - 1] == '\n';
    int slot = try_passphrase(job, 0, length);

    if (slot == -EPERM && (has_newline || job->request.is_typed)) {
        job->passphrase[length] = '\n';
        slot = try_passphrase(job, 0, has_newline ? length - 1 : length + 1);
        if (slot >= 0 && !job->request.is_typed)
            return FAIL(&job->error, EPERM,
                        "the key is wrong only because its file ends in a newline, "
                        "which counts as part of it; remove that");
    }

    /* Windows puts a byte-order mark before a line, and a carriage return after it. */
    size_t start = strncmp(job->passphrase, "\ufeff", 3) == 0 ? 3 : 0, end = length - has_newline;
    bool has_return = end && job->passphrase[end - 1] == '\r';
    if (slot == -EPERM && (start || has_return)) {
        slot = try_passphrase(job, start, end - has_return);
        if (slot >= 0 && !job->request.is_typed)
            return FAIL(&job->error, EPERM,
                        "the key is wrong only because its file has a byte-order mark or a Windows "
                        "line ending, which counts as part of it; remove that");
    }
    if (slot == -EPERM || !job->reply.volume.key_slots)
        return FAIL(&job->error, EPERM, "the key is wrong: it opens none of the key slots");
    if (slot < 0 && slot != -ENOMEM)
        return FAIL(&job->error, ENOTSUP,
                    "cannot open its key slots; the cipher %s may be unsupported (%s)",
                    job->reply.volume.cipher,
                    *job->complaint.text ? job->complaint.text : strerror(-slot));
    return slot < 0 ? explain(job, slot, "cannot derive the key") : slot;
}

static int remove_key(struct job *job)
{
    int slot = job->request.slot == ANY_SLOT ? find_slot(job) : job->request.slot;
    crypt_keyslot_info state =
        slot < 0 ? CRYPT_SLOT_INVALID : crypt_keyslot_status(job->device, slot);

    if (slot < 0)
        return slot;
    if (state != CRYPT_SLOT_ACTIVE && state != CRYPT_SLOT_ACTIVE_LAST)
        return FAIL(&job->error, ENOENT, "slot %d holds no key", slot);
    if (job->reply.volume.key_slots < 2)
        return FAIL(&job->error, EBUSY, "that is its last key, without which the data is lost");
    return explain(job, crypt_keyslot_destroy(job->device, slot), "cannot remove the key");
}

static int act_on_header(struct job *job)
{
    const struct volume *volume = &job->reply.volume;
    int err = load(job);

    if (err || job->request.action == UNLOCK)
        return err ? err : find_slot(job);
    if (job->request.action == UNLOCK_BY_GROUP && (err = take_key_from_group(job)))
        return err;
    if (crypt_volume_key_verify(job->device, (const char *)volume->key, volume->key_length) < 0)
        return FAIL(&job->error, EPERM, "the header is not that of the volume that was unlocked");
    if (job->request.action == ADD_KEY)
        return (err = set_cost(job)) ? err : add_key(job);
    if (job->request.action == REMOVE_KEY)
        return remove_key(job);
    return job->request.action == SET_GRAPH ? set_graph(job) : 0;
}

/* Receives this many bytes, into memory that has one more. */
static void *receive(size_t length)
{
    char *bytes = length <= LONGEST_INPUT ? sodium_malloc(align_up(length + 1, 16)) : NULL;
    size_t done = 0;

    for (ssize_t count = 1; bytes && done < length && count > 0;
         done += count > 0 ? (size_t)count : 0)
        count = read(STDIN_FILENO, bytes + done, length - done);
    if (!bytes || done < length) {
        fputs(HELPER_NAME " is run by the crypt layer of the same release\n", stderr);
        exit(2);
    }
    bytes[length] = '\0';
    return bytes;
}

int main(void)
{
    forbid_core_dumps();
    memory_lock_all();

    struct job *job = sodium_init() < 0 || isatty(STDIN_FILENO)
                          ? NULL
                          : sodium_malloc(align_up(sizeof(*job), 16));
    if (!job)
        return 2;
    *job = (struct job){*(struct request *)receive(sizeof(job->request))};
    if (job->request.size != sizeof(job->request))
        return 2;
    job->passphrase = receive(job->request.passphrase_length);
    job->graph = receive(job->request.graph_length);
    job->reply.volume = job->request.volume;
    job->reply.volume.damage = NO_DAMAGE;
    job->reply.volume.is_interrupted = false;

    int result = open_device(job);
    if (!result)
        result = job->request.action == FORMAT ? format(job) : act_on_header(job);
    if (result >= 0) {
        describe(job);
        read_group_key(job);
    }
    job->reply.result = result < 0 ? result : 0;
    snprintf(job->reply.message, sizeof(job->reply.message), "%.255s", job->error.text);
    crypt_free(job->device);
    return write_all(STDOUT_FILENO, &job->reply, sizeof(job->reply)) < 0;
}
