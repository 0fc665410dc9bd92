/* read.c: reads go straight into the client's buffer, and any damage that they find is repaired. */

#include "io.h"

static char *destination(const struct band *band, uint64_t cell, uint64_t skip)
{
    const struct viola_request *request = band->span->context;

    return (char *)request->data + (band_offset(band, cell, skip) - request->offset);
}

static int read_band(struct band *band)
{
    uint64_t grain = band->raid->grain;
    bool is_scattered = band->width > grain;

    band->reads_first_copy = span_is_in_doubt(band->span);
    viola_for_each_bit (cell, is_scattered ? 0 : band->cells)
        band->contents[cell] = destination(band, cell, 0);

    int result = band_load(band, band->cells);
    viola_for_each_bit (cell, is_scattered && !result ? band->cells : 0)
        for (uint64_t skip = 0; skip < band->width; skip += grain)
            memcpy(destination(band, cell, skip), band->contents[cell] + skip, grain);
    return result;
}

static int read_locked(struct span *span)
{
    const struct raid *raid = viola_state(span->node);
    const struct viola_request *request = span->context;
    struct viola_lock lock;

    span_lock(span, &lock, VIOLA_SHARED);
    int used = span_is_used(span);
    /* A degraded array reads all cells in one band, so that reconstruction need not read them
     * again. */
    int err =
        used > 0 ? span_run_bands(span, !raid->parity || !raid->lacks_a_role, read_band) : used;
    viola_unlock(span->node, &lock);
    if (!used)
        memset((char *)request->data +
                   (span->stripe * raid->stripe_bytes + span->start - request->offset),
               0, span->end - span->start);
    return err;
}

static int read_span(struct span *span)
{
    const struct raid *raid = viola_state(span->node);
    bool can_repair = !viola_is_read_only(span->node);
    bool may_differ = span_is_in_doubt(span) || raid->was_changed_outside;

    /* Members that may differ are repaired first, so that the result stays the same whichever
     * member fails next. If a member is full the read goes on, since reads in doubt always use the
     * same copy. */
    int err = can_repair && may_differ ? visit_span(span, REPAIR_DAMAGE) : 0;
    if (err && err != -EAGAIN && err != -ENOSPC)
        return err;
    err = read_locked(span);
    if (!span->has_met_damage || !can_repair || err)
        return err;
    visit_span(span, REPAIR_DAMAGE);
    /* The vote may have gone against an unverified block. */
    return span->has_used_unverified ? read_locked(span) : 0;
}

int raid_read(struct viola_node *node, const struct viola_request *request)
{
    return request_run_spans(node, request, read_span);
}
