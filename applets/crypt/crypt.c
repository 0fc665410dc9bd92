/*
 * crypt.c: authenticated encryption in records, with the format in layers/view/README.md.
 *
 * A view must come out the same each time, so a nonce cannot be random. It is a keyed hash of the
 * record, and so repeats only where the record does.
 */
#include <ctype.h>
#include <endian.h>
#include <sodium.h>
#include <string.h>
#include <strings.h>
#include <unistr.h>

#include <viola/applet.h>
#include <viola/math.h>

#define MAGIC "VIOLAVW1"
#define SHORTEST_KEY 16
#define SHORTEST_TEXT_KEY 32
#define PLAIN_BYTES (64 * VIOLA_KIB)
#define NONCE_BYTES crypto_aead_xchacha20poly1305_ietf_NPUBBYTES
#define OVERHEAD (NONCE_BYTES + crypto_aead_xchacha20poly1305_ietf_ABYTES)
#define RECORD_BYTES (PLAIN_BYTES + OVERHEAD)

struct header {
    char magic[8];
    uint8_t id[16];
};

/* What a record is bound to. */
struct place {
    struct header header;
    uint64_t index; /* little-endian */
};

struct crypt {
    bool decrypts, has_header;
    uint8_t cipher_key[32], nonce_key[32];
    struct place place;
    uint8_t plain[PLAIN_BYTES], record[RECORD_BYTES];
};

/* The key is hashed only once, so whoever has the output can try guesses very fast. Text passes
 * only if it looks like random bytes in hex or base64. */
static bool is_passphrase(const uint8_t *key, size_t length)
{
    size_t count = 0, hex = 0, upper = 0, lower = 0;
    bool has_words = false;

    if (u8_check(key, length))
        return false;
    for (size_t i = 0; i < length; i++) {
        if (iscntrl(key[i]) && !isspace(key[i]))
            return false;
        count += key[i] < 0x80 && isgraph(key[i]);
        hex += isxdigit(key[i]) || key[i] == '-';
        upper += isupper(key[i]) != 0;
        lower += islower(key[i]) != 0;
        has_words |= key[i] == ' ';
    }
    if (hex == count)
        return count < SHORTEST_TEXT_KEY;

    /* Sixteen bytes are 22 characters of base64, and its padding. */
    bool is_long = count >= SHORTEST_TEXT_KEY || (count == 24 && memmem(key, length, "==", 2));
    return has_words || !is_long || !upper || !lower;
}

static int configure(struct viola_stream *stream)
{
    struct crypt *crypt = viola_applet_state(stream);
    const char *mode = viola_argument(stream, "mode", 0);
    size_t length;
    const void *key = viola_key(stream, &length);
    uint8_t keys[64];

    crypt->decrypts = mode && strcasecmp(mode, "decrypt") == 0;
    if (mode && !crypt->decrypts && strcasecmp(mode, "encrypt") != 0)
        return viola_refuse(stream, "the mode is encrypt or decrypt, not '%.40s'", mode);
    if (length < SHORTEST_KEY)
        return viola_refuse(stream, "it needs key-file=PATH, with at least %d random bytes",
                            SHORTEST_KEY);
    if (!crypt->decrypts && is_passphrase(key, length))
        return viola_refuse(
            stream, "the key file holds a passphrase, which could be guessed from the output; "
                    "make a key with '(umask 077; head -c 32 /dev/urandom >new.key)', and keep the "
                    "old file to decrypt with");
    if (sodium_init() < 0)
        return viola_refuse(stream, "libsodium does not start");
    crypto_generichash(keys, sizeof(keys), key, length, NULL, 0);
    memcpy(crypt->cipher_key, keys, 32);
    memcpy(crypt->nonce_key, keys + 32, 32);
    return 0;
}

static void make_header(struct viola_stream *stream, struct crypt *crypt)
{
    struct header *header = &crypt->place.header;
    uint64_t identity = viola_input_identity(stream);

    memcpy(header->magic, MAGIC, sizeof(header->magic));
    crypto_generichash(header->id, sizeof(header->id), (const uint8_t *)&identity, sizeof(identity),
                       crypt->nonce_key, sizeof(crypt->nonce_key));
}

static int read_header(struct viola_stream *stream, struct crypt *crypt)
{
    struct header *header = &crypt->place.header;

    viola_input_seek(stream, 0);

    ssize_t count = viola_input_copy(stream, header, sizeof(*header));
    if (count < 0)
        return (int)count;
    crypt->has_header =
        count == sizeof(*header) && memcmp(header->magic, MAGIC, sizeof(header->magic)) == 0;
    return crypt->has_header ? 0 : viola_refuse(stream, "the input was not encrypted by 'crypt'");
}

static int seal(struct viola_stream *stream, struct crypt *crypt, size_t length)
{
    const uint8_t *place = (const uint8_t *)&crypt->place;
    crypto_generichash_state hash;

    crypto_generichash_init(&hash, crypt->nonce_key, sizeof(crypt->nonce_key), NONCE_BYTES);
    crypto_generichash_update(&hash, place, sizeof(crypt->place));
    crypto_generichash_update(&hash, crypt->plain, length);
    crypto_generichash_final(&hash, crypt->record, NONCE_BYTES);
    crypto_aead_xchacha20poly1305_ietf_encrypt(crypt->record + NONCE_BYTES, NULL, crypt->plain,
                                               length, place, sizeof(crypt->place), NULL,
                                               crypt->record, crypt->cipher_key);
    return viola_output(stream, crypt->record, length + OVERHEAD);
}

static int unseal(struct viola_stream *stream, struct crypt *crypt, size_t length)
{
    if (length < OVERHEAD)
        return viola_refuse(stream, "the encrypted data is cut short");
    if (crypto_aead_xchacha20poly1305_ietf_decrypt(
            crypt->plain, NULL, NULL, crypt->record + NONCE_BYTES, length - NONCE_BYTES,
            (const uint8_t *)&crypt->place, sizeof(crypt->place), crypt->record,
            crypt->cipher_key) != 0)
        return viola_refuse(stream, "the key is wrong, or the data is damaged before byte %llu",
                            (unsigned long long)viola_input_offset(stream));
    return viola_output(stream, crypt->plain, length - OVERHEAD);
}

static uint64_t record_offset(uint64_t index)
{
    return sizeof(struct header) + index * RECORD_BYTES;
}

/* The last record is short, and may be empty, so a file that is cut between two is noticed. */
static int run(struct viola_stream *stream, const struct viola_point *from)
{
    struct crypt *crypt = viola_applet_state(stream);
    size_t whole = crypt->decrypts ? RECORD_BYTES : PLAIN_BYTES;
    ssize_t length = (ssize_t)whole;
    int err = 0;

    if (crypt->decrypts) {
        err = crypt->has_header ? 0 : read_header(stream, crypt);
        viola_input_seek(stream, record_offset(from->word));
    } else {
        make_header(stream, crypt);
        err = from->word ? 0 : viola_output(stream, &crypt->place.header, sizeof(struct header));
    }
    for (uint64_t index = from->word; !err && (size_t)length == whole; index++) {
        length = viola_input_copy(stream, crypt->decrypts ? crypt->record : crypt->plain, whole);
        crypt->place.index = htole64(index);
        err = length < 0 ? (int)length
                         : (crypt->decrypts ? unseal : seal)(stream, crypt, (size_t)length);
    }
    return err;
}

static uint64_t record_at(uint64_t offset)
{
    return offset < sizeof(struct header) ? 0 : (offset - sizeof(struct header)) / RECORD_BYTES;
}

static int locate(struct viola_stream *stream, uint64_t output, struct viola_point *point)
{
    const struct crypt *crypt = viola_applet_state(stream);
    uint64_t size = 0;
    int err = output ? viola_input_size(stream, &size) : 0;
    uint64_t index = crypt->decrypts ? viola_min(output / PLAIN_BYTES, record_at(size))
                                     : viola_min(record_at(output), size / PLAIN_BYTES);
    uint64_t plain = index * PLAIN_BYTES, sealed = index ? record_offset(index) : 0;

    *point = crypt->decrypts ? (struct viola_point){sealed, plain, index}
                             : (struct viola_point){plain, sealed, index};
    return err;
}

VIOLA_APPLET(.name = "crypt", .summary = "encrypts or decrypts", .keys = "mode key-file",
             .state_size = sizeof(struct crypt), .configure = configure, .run = run,
             .locate = locate);
