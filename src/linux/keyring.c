/*
 * keyring.c: a keyring of the daemon's own, linked into its user's.
 *
 * A service does not possess its user's keyring, so the keys are opened to the user as such. The
 * keys count only while a marker file in run-dir exists, as if its loss were a power cut.
 */
#include <inttypes.h>
#include <keyutils.h>
#include <string.h>

#include "base/fs.h"
#include "base/log.h"
#include "base/text.h"
#include "linux/state.h"

#define PERMISSIONS (KEY_POS_ALL | KEY_USR_ALL)

static const char *ring_name, *marker;
static bool may_write;

struct task {
    const char *name;
    void *bytes;
    size_t length;
};

static key_serial_t find_ring(void)
{
    return ring_name ? (key_serial_t)keyctl_search(KEY_SPEC_USER_KEYRING, "keyring", ring_name, 0)
                     : -1;
}

/* The key is created where this thread possesses it, so that the thread may set its permissions. */
static key_serial_t add_to(key_serial_t ring, const char *type, const char *name, const void *bytes,
                           size_t length)
{
    key_serial_t key = add_key(type, name, bytes, length, KEY_SPEC_THREAD_KEYRING);
    bool is_added =
        key >= 0 && keyctl_setperm(key, PERMISSIONS) == 0 && keyctl_link(key, ring) == 0;

    keyctl_unlink(key, KEY_SPEC_THREAD_KEYRING);
    return is_added ? key : -1;
}

void linux_use_keyring(const char *run_dir, bool is_owner)
{
    ring_name = text_intern_and_free(must_format("viola:%016" PRIx64, path_hash(run_dir)));
    marker = text_intern_and_free(path_from(run_dir, "keyring"));
    may_write = is_owner;
    if (is_owner && access(marker, F_OK) < 0)
        linux_drop_keyring(0);
    else if (is_owner && find_ring() >= 0)
        keyctl_set_timeout(find_ring(), 0);
}

void linux_drop_keyring(unsigned seconds)
{
    key_serial_t ring = find_ring();

    if (ring >= 0 && seconds)
        keyctl_set_timeout(ring, seconds);
    else if (ring >= 0)
        keyctl_unlink(ring, KEY_SPEC_USER_KEYRING);
}

void linux_prune_keyring(bool (*is_node)(const char *name))
{
    key_serial_t ring = find_ring();
    AUTO_FREE key_serial_t *keys = NULL;
    long length = ring < 0 ? 0 : keyctl_read_alloc(ring, (void **)&keys);

    for (long i = 0; i < length / (long)sizeof(*keys); i++) {
        AUTO_FREE char *description = NULL;

        if (keyctl_describe_alloc(keys[i], &description) > 0 &&
            !is_node(strrchr(description, ';') + 1))
            keyctl_unlink(keys[i], ring);
    }
}

static void keep_step(void *context)
{
    const struct task *task = context;
    key_serial_t ring = find_ring();

    if (!task->length) {
        if (ring >= 0)
            keyctl_unlink((key_serial_t)keyctl_search(ring, "user", task->name, 0), ring);
        return;
    }
    if (ring < 0)
        ring = add_to(KEY_SPEC_USER_KEYRING, "keyring", ring_name, NULL, 0);
    if (ring < 0 || add_to(ring, "user", task->name, task->bytes, task->length) < 0 ||
        replace_file(marker, ring_name, false, &(struct error){""}) < 0)
        log_warning(
            "%s: the kernel keyring does not take its key (%m), so a restart needs it again",
            task->name);
}

void keyring_keep(const char *name, const void *bytes, size_t length)
{
    if (may_write)
        viola_offload(keep_step, &(struct task){name, (void *)bytes, length});
}

static void recall_step(void *context)
{
    struct task *task = context;
    key_serial_t ring = find_ring();
    long key = ring < 0 ? -1 : keyctl_search(ring, "user", task->name, 0);
    long length = key < 0 ? -1 : keyctl_read((key_serial_t)key, task->bytes, task->length);

    task->length = length < 0 || (size_t)length > task->length ? 0 : (size_t)length;
}

size_t keyring_recall(const char *name, void *bytes, size_t room)
{
    struct task task = {name, bytes, room};

    viola_offload(recall_step, &task);
    return task.length;
}
