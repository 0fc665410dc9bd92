/*
 * strays.c: writes that a server has left unanswered, and may still carry out over newer ones.
 *
 * A Viola server is told to end the old connections, and answers once their writes are over. For
 * any other server the old connections stay open until it answers or closes them; see link.c.
 */

#include "sink.h"

static LIST_HEAD(, sink) open_sinks;

void strays_register(struct sink *sink)
{
    LIST_INSERT_HEAD(&open_sinks, sink, in_open_sinks);
}

static bool is_same_export(const struct sink *sink, const struct remote_disk *disk, uint64_t export)
{
    const struct remote_disk *own = &sink->backlog->disk;

    /* The history token distinguishes two servers that share one disk. */
    return disk->names[0] == own->names[0] && disk->history == own->history &&
           export == sink->name.export;
}

static const struct sink *find_other_path(const struct sink *sink)
{
    const struct sink *other = LIST_FIRST(&open_sinks);

    while (other && (!other->is_up || viola_is_read_only(other->node) ||
                     !is_same_export(sink, &other->backlog->disk, other->name.export)))
        other = LIST_NEXT(other, in_open_sinks);
    return other;
}

void strays_end_by_other_path(struct sink *sink)
{
    const struct sink *other = sink->backlog->disk.history ? find_other_path(sink) : NULL;
    char *uri = other ? strdup(other->absolute_uri) : NULL;

    if (!uri)
        return;

    struct handshake handshake = handshake_prepare(sink);
    handshake.uri = uri;
    handshake.wanted_links = 1;
    viola_tenure(other->node, &handshake.tenure);
    viola_offload(handshake_run, &handshake);
    if (!handshake.result && is_same_export(sink, &handshake.disk, handshake.name.export))
        viola_set_stray_writes(sink->node, false);
    handshake_abandon(&handshake);
    free(uri);
}

void strays_report(const struct sink *sink)
{
    viola_set_degraded(sink->node,
                       "%s: the server has not answered writes that it may still carry out",
                       sink->uri);
    viola_set_advice(sink->node, "requests fail, since those writes could land over newer ones",
                     "let the server run again, or end it; if you have made sure in another way "
                     "that the writes are over: violactl accept %s",
                     viola_name(sink->node));
}
