/* image.c: reaching the cluster and opening the image, with settings that keep the promises. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "session.h"

static const struct setting {
    const char *name, *value;
} settings[] = {
    /* An acknowledged write is on the OSDs, and reads go to the primary OSD, which orders
     * writes. */
    {"rbd_cache", "false"},
    {"rbd_persistent_cache_mode", "disabled"},
    {"rbd_read_from_replica_policy", "default"},
    /* librbd neither blocks the I/O thread nor keeps a pointer to a write's data. */
    {"rbd_non_blocking_aio", "true"},
    {"rbd_disable_zero_copy_writes", "true"},
    /* A write that librados has timed out may still land, and nothing tells when. */
    {"rados_osd_op_timeout", "0"},
    {"rbd_blocklist_on_break_lock", "true"},
    /* With any other value, librbd 16 cannot break a lock at all. claim.c sets the duration. */
    {"rbd_blocklist_expire_seconds", "0"},
    {"client_mount_timeout", "5"},
    {"ms_max_backoff", "2"},
    {"err_to_stderr", "false"},
    {NULL},
};

static bool take_part(const char **text, char *part)
{
    size_t length = strcspn(*text, "/@");

    if (!length || length > LONGEST_NAME)
        return false;
    memcpy(part, *text, length);
    *text += length;
    return true;
}

static bool take_part_after(char separator, const char **text, char *part)
{
    if (**text != separator)
        return false;
    ++*text;
    return take_part(text, part);
}

bool image_name_parse(const char *text, struct image_name *name)
{
    bool has_space = strchr(text, '/') != strrchr(text, '/');

    *name = (struct image_name){0};
    return take_part(&text, name->pool) &&
           (!has_space || take_part_after('/', &text, name->space)) &&
           take_part_after('/', &text, name->image) &&
           (!*text || take_part_after('@', &text, name->snapshot)) && !*text;
}

int explain(struct outcome *outcome, int err, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(outcome->reason, sizeof(outcome->reason), format, arguments);
    va_end(arguments);
    return err;
}

int explain_errno(struct outcome *outcome, int err, const char *action)
{
    if (err == BLOCKLISTED)
        return explain(outcome, TAKEN, "Ceph has blocklisted this client");
    if (err == -EPERM || err == -EACCES)
        return explain(outcome, err, "Ceph does not let this user %s; see 'ceph auth caps'",
                       action);
    return err < 0 ? explain(outcome, err, "cannot %s: %s", action, strerror(-err)) : 0;
}

static int configure(struct session *session, struct outcome *outcome)
{
    const struct options *options = &session->options;
    int err = rados_conf_read_file(session->cluster, options->config);

    if (err)
        return explain(outcome, -EINVAL, "cannot read %s: %s", options->config, strerror(-err));
    if (options->keyring && access(options->keyring, R_OK) < 0)
        return explain(outcome, -EINVAL, "cannot read %s: %m", options->keyring);
    if (options->keyring)
        rados_conf_set(session->cluster, "keyring", options->keyring);
    for (const struct setting *setting = settings; setting->name; setting++)
        if (rados_conf_set(session->cluster, setting->name, setting->value) < 0)
            return explain(outcome, -ENOTSUP, "this librados has no setting %s", setting->name);
    return 0;
}

int image_connect(struct session *session, struct outcome *outcome)
{
    const char *user = session->options.user, prefix[] = "client.";

    user += strncmp(user, prefix, strlen(prefix)) == 0 ? strlen(prefix) : 0;
    int err = explain_errno(outcome, rados_create(&session->cluster, user), "start librados");
    if (!err)
        err = configure(session, outcome);
    if (err)
        return err;
    err = rados_connect(session->cluster);
    if (err == -EACCES || err == -EPERM)
        return explain(outcome, err, "the key of client.%s is wrong, or not in the keyring", user);
    if (err == -ENOENT || err == -ENOTSUP)
        return explain(outcome, -EACCES,
                       "there is no key for client.%s in the keyring, or %s names no monitor", user,
                       session->options.config);
    if (err == -ETIMEDOUT)
        return explain(outcome, VIOLA_GONE, "no monitor answers");
    return explain_errno(outcome, err, "connect");
}

/* A pool or an image can overrule what its clients set. */
static int check_overrides(struct session *session, struct outcome *outcome)
{
    int count = 0;

    rbd_config_image_list(session->image, NULL, &count);
    rbd_config_option_t *options = calloc((size_t)count + 1, sizeof(*options));
    int err = options ? rbd_config_image_list(session->image, options, &count) : -ENOMEM;
    if (err < 0) {
        free(options);
        return explain_errno(outcome, err, "read the image's settings");
    }
    err = 0;
    for (const rbd_config_option_t *option = options; option < options + count; option++)
        for (const struct setting *setting = settings; setting->name; setting++)
            if (option->source != RBD_CONFIG_SOURCE_CONFIG &&
                strcmp(option->name, setting->name) == 0 &&
                strcmp(option->value, setting->value) != 0)
                err = explain(outcome, -EINVAL,
                              "it or its pool sets %s to %s, which is not safe here; run 'rbd "
                              "config image set %s %s %s'",
                              option->name, option->value, session->options.image, setting->name,
                              setting->value);
    rbd_config_image_list_cleanup(options, count);
    free(options);
    return err;
}

/* The prefix of the image's objects holds its id, which a rename keeps. A new image of the same
 * name gets another. */
static int name_disk(struct session *session, struct outcome *outcome)
{
    char cluster[40], prefix[128];
    int err = rados_cluster_fsid(session->cluster, cluster, sizeof(cluster));

    if (err >= 0)
        err = rbd_get_block_name_prefix(session->image, prefix, sizeof(prefix));
    if (err < 0)
        return explain_errno(outcome, err, "identify the image");

    uint64_t hash = hash_text((uint64_t)rados_ioctx_get_id(session->pool), cluster);
    outcome->disk_name = hash_text(hash_text(hash, prefix), session->options.name.snapshot);
    return 0;
}

/* librbd calls this when another client changes the image's header. */
static void on_update(void *argument)
{
    struct session *session = argument;

    pthread_mutex_lock(&session->mutex);
    session->has_update = true;
    eventfd_write(session->doorbell, 1);
    pthread_mutex_unlock(&session->mutex);
}

int image_open(struct session *session, struct outcome *outcome)
{
    const struct image_name *name = &session->options.name;
    const char *snapshot = *name->snapshot ? name->snapshot : NULL;
    rbd_image_t image;
    int err = rados_ioctx_create(session->cluster, name->pool, &session->pool);

    if (err == -ENOENT)
        return explain(outcome, err, "the cluster has no such pool");
    if (err)
        return explain_errno(outcome, err, "open the pool");
    rados_ioctx_set_namespace(session->pool, name->space);
    err = session->options.is_read_only
              ? rbd_open_read_only(session->pool, name->image, &image, snapshot)
              : rbd_open(session->pool, name->image, &image, NULL);
    if (err == -ENOENT)
        return explain(outcome, err, "the pool has no such %s", snapshot ? "snapshot" : "image");
    if (err)
        return explain_errno(outcome, err, "open the image");
    session->image = image;
    session->has_update_watch =
        rbd_update_watch(image, &session->update_watch, on_update, session) == 0;
    err = check_overrides(session, outcome);
    return err ? err : name_disk(session, outcome);
}

int image_close(struct session *session, struct outcome *outcome)
{
    if (session->has_update_watch)
        rbd_update_unwatch(session->image, session->update_watch);
    if (session->image)
        rbd_close(session->image);
    if (session->pool)
        rados_ioctx_destroy(session->pool);
    if (session->cluster)
        rados_shutdown(session->cluster);
    session->has_update_watch = false;
    session->image = session->pool = session->cluster = NULL;
    return 0;
}
