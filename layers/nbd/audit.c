/*
 * audit.c: whether a backlog that an earlier process left can be sent again without harm.
 *
 * While no daemon ran, another program may have written to the export. So the export is read where
 * the backlog would write. Each byte there must match a write in the backlog, or be zero. Anything
 * else is either another writer's data, or older data on a server that has lost its cache. The two
 * look alike, so a person decides.
 */

#include "sink.h"

/* Zeroes the bytes of `found` that the record explains. */
static void zero_explained(const struct record *record, char *found, uint64_t offset,
                           uint64_t length)
{
    const char *written = (const char *)(record + 1);
    uint64_t end = viola_min(offset + length, record->offset + record->length);

    if (record->op != VIOLA_WRITE && record->op != RECORD_INTENT)
        return;
    for (uint64_t at = viola_max(offset, record->offset); at < end; at++)
        if (record->op == RECORD_INTENT || found[at - offset] == written[at - record->offset])
            found[at - offset] = 0;
}

static int audit_record(struct sink *sink, const struct record *record, char *found)
{
    uint64_t step = viola_min(LONGEST_COPY, sink->can.max_transfer);

    for (uint64_t done = 0; done < record->length; done += step) {
        uint64_t offset = record->offset + done, length = viola_min(record->length - done, step);
        int err = link_call(sink, &(struct viola_request){VIOLA_READ, 0, offset, length, found});

        if (err)
            return err;
        zero_explained(record, found, offset, length);
        if (viola_is_zero(found, length))
            continue;

        const struct record *other;
        for (uint64_t at = sink->backlog->tail; (other = backlog_next(sink, &at));)
            zero_explained(other, found, offset, length);
        if (!viola_is_zero(found, length))
            return VIOLA_UNDECIDED;
    }
    return 0;
}

int backlog_audit(struct sink *sink)
{
    char *found = malloc(LONGEST_COPY);
    int err = found ? 0 : -ENOMEM;
    struct record *record;

    for (uint64_t at = sink->backlog->tail; !err && (record = backlog_next(sink, &at));) {
        if (record->op == RECORD_INTENT)
            continue;
        err = audit_record(sink, record, found);
        /* A server may ignore a trim, so data in its range proves nothing. The trim is not
         * repeated. */
        if (err == VIOLA_UNDECIDED && record->op == VIOLA_TRIM) {
            record->length = 0;
            err = 0;
        }
    }
    free(found);
    return err;
}
