/* rbd.c: the config keys, and the handlers of requests. */
#include "sink.h"

#define LONGEST_TRANSFER (4 * VIOLA_MIB)
#define LONGEST_RANGE (128 * VIOLA_MIB) /* to zero or trim within one `timeout` */

static int rbd_sink_check(struct viola_node *node)
{
    const struct sink *sink = viola_state(node);

    if (!image_name_parse(sink->image, &(struct image_name){0}))
        return viola_fail(node, EINVAL,
                          "'%.64s' is not POOL/[NAMESPACE/]IMAGE[@SNAPSHOT], with up to %d bytes "
                          "in each part",
                          sink->image, LONGEST_NAME);
    return 0;
}

static void release(struct sink *sink)
{
    viola_unmap_lasting(sink->node, *sink->last_writer->text);
}

static int rbd_sink_open(struct viola_node *node)
{
    struct sink *sink = viola_state(node);
    /* The key includes the node's name, or a second node on the image would blocklist the first. */
    struct options options = {.image = sink->image,
                              .config = sink->config,
                              .user = sink->user,
                              .keyring = sink->keyring,
                              .key = hash_text(hash_text(1, viola_name(node)), sink->image),
                              .is_read_only = viola_is_read_only(node)};
    void *memory;

    sink->node = node;
    options.is_clustered = viola_tenure(node, &options.tenure);
    image_name_parse(sink->image, &options.name);
    if (*options.name.snapshot && !options.is_read_only)
        return viola_fail(node, EROFS, "%s is a snapshot; set 'read-only = yes'", sink->image);

    int err = viola_map_lasting(node, options.key, &(size_t){sizeof(struct address)}, &memory);
    if (err)
        return err;
    sink->last_writer = memory;
    options.predecessor = *sink->last_writer;
    err = contact_open(sink, &options);
    if (err) {
        release(sink);
        return err;
    }
    viola_set_size(node, sink->size);
    viola_set_limits(node, 1, LONGEST_TRANSFER);
    return 0;
}

static int rbd_sink_update(struct viola_node *node)
{
    struct sink *sink = viola_state(node);

    if (sink->is_up)
        viola_set_size(node, sink->size);
    return 0;
}

static void rbd_sink_close(struct viola_node *node)
{
    struct sink *sink = viola_state(node);

    contact_close(sink);
    release(sink);
}

static int rbd_sink_transfer(struct viola_node *node, const struct viola_request *request)
{
    return contact_request(viola_state(node), request);
}

static int rbd_sink_clear(struct viola_node *node, const struct viola_request *request)
{
    struct viola_request part = *request;
    int err = request->flags & VIOLA_NO_HOLE ? -EOPNOTSUPP : 0;

    /* Parts end at round offsets, so that they cut no object in two. */
    for (uint64_t end = request->offset + request->length; !err && part.offset < end;
         part.offset += part.length) {
        part.length = viola_min(end - part.offset, LONGEST_RANGE - part.offset % LONGEST_RANGE);
        err = contact_request(viola_state(node), &part);
    }
    return err;
}

static int rbd_sink_flush(struct viola_node *node, const struct viola_request *request)
{
    const struct sink *sink = viola_state(node);

    return sink->is_fenced ? VIOLA_GONE : 0;
}

static int rbd_sink_confirm(struct viola_node *node)
{
    return contact_verify(viola_state(node));
}

VIOLA_LAYER(.name = "rbd", .summary = "an image of a Ceph cluster",
            .flags = VIOLA_REMOTE | VIOLA_FENCES | VIOLA_HANDLES_FUA,
            .state_size = sizeof(struct sink),
            .params = VIOLA_PARAMS(
                VIOLA_TEXT(struct sink, image, "POOL/[NAMESPACE/]IMAGE[@SNAPSHOT]",
                           .flags = VIOLA_REQUIRED),
                VIOLA_PATH(struct sink, config, "Ceph's config file",
                           .fallback = "/etc/ceph/ceph.conf"),
                VIOLA_TEXT(struct sink, user, "Ceph's name for this client", .fallback = "admin",
                           .flags = VIOLA_KEEPS_DATA),
                VIOLA_PATH(struct sink, keyring, "the user's key, if not where Ceph looks for it",
                           .flags = VIOLA_KEEPS_DATA | VIOLA_KEY_FILE),
                VIOLA_DURATION(struct sink, timeout, "how long requests wait for Ceph",
                               .fallback = "60s", .minimum = 100 * VIOLA_MILLISECOND,
                               .maximum = 86400 * VIOLA_SECOND, .flags = VIOLA_LIVE)),
            .status = VIOLA_PARAMS(
                VIOLA_TEXT(struct sink, image, "the image"),
                VIOLA_BOOL(struct sink, is_up, "whether requests go through", .key = "connected"),
                VIOLA_TEXT(struct sink, client, "the address by which Ceph knows this writer"),
                VIOLA_NUMBER(struct sink, stalls, "times that Ceph has outlasted the timeout")),
            .check = rbd_sink_check, .open = rbd_sink_open, .update = rbd_sink_update,
            .close = rbd_sink_close, .read = rbd_sink_transfer, .write = rbd_sink_transfer,
            .zero = rbd_sink_clear, .trim = rbd_sink_clear, .flush = rbd_sink_flush,
            .confirm = rbd_sink_confirm);
