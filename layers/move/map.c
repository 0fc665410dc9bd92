/*
 * map.c: the regions in which the children may differ, and the note that keeps them.
 *
 * A mark costs a synchronous write in state-dir, so marks widen while they are needed often, and
 * stay until their region has been idle for a while.
 */
#include <endian.h>

#include "move.h"

#define NOTE_VERSION 1
#define FREQUENT_MARK (50 * VIOLA_MILLISECOND)
#define WIDEST_MARK (REGION_COUNT / 64)

/* All little-endian. */
struct note {
    uint64_t version, size, region_bytes;
    struct regions marked;
};

struct region_range regions_of(const struct move *move, uint64_t offset, uint64_t length)
{
    return (struct region_range){
        viola_min(offset / move->region_bytes, REGION_COUNT - 1),
        viola_min(viola_divide_up(offset + length, move->region_bytes), REGION_COUNT)};
}

void regions_set(struct regions *regions, struct region_range range, bool value)
{
    for (size_t i = range.first; i < range.end; i++) {
        uint64_t bit = UINT64_C(1) << i % 64, *word = &regions->words[i / 64];

        *word = value ? *word | bit : *word & ~bit;
    }
}

void regions_add(struct regions *regions, const struct regions *more)
{
    for (size_t i = 0; i < VIOLA_COUNT_OF(regions->words); i++)
        regions->words[i] |= more->words[i];
}

bool regions_cover(const struct regions *regions, struct region_range range)
{
    while (range.first < range.end && regions_have(regions, range.first))
        range.first++;
    return range.first >= range.end;
}

size_t regions_count(const struct regions *regions)
{
    size_t count = 0;

    for (size_t i = 0; i < VIOLA_COUNT_OF(regions->words); i++)
        count += viola_count_bits(regions->words[i]);
    return count;
}

int map_load(struct viola_node *node, bool trusts)
{
    struct move *move = viola_state(node);
    struct note note;

    for (move->region_bytes = PIECE_BYTES; move->size / REGION_COUNT > move->region_bytes;)
        move->region_bytes *= 2;
    trusts = trusts && viola_load_note(node, &note, sizeof(note)) == 0 &&
             le64toh(note.version) == NOTE_VERSION && le64toh(note.size) == move->size &&
             le64toh(note.region_bytes) == move->region_bytes;
    for (size_t i = 0; trusts && i < VIOLA_COUNT_OF(note.marked.words); i++)
        move->marked.words[i] = le64toh(note.marked.words[i]);
    if (!trusts)
        regions_set(&move->marked, regions_of(move, 0, move->size), true);
    move->pending = move->saved = move->marked;
    return trusts ? 0 : map_save(node, NULL);
}

int map_save(struct viola_node *node, const struct region_range *needed)
{
    struct move *move = viola_state(node);
    struct viola_lock lock;
    int err = 0;

    viola_lock(node, &lock, RECORDS_LOCK, 1, VIOLA_EXCLUSIVE);
    if (!needed || !regions_cover(&move->saved, *needed)) {
        struct note note = {htole64(NOTE_VERSION), htole64(move->size),
                            htole64(move->region_bytes)};

        for (size_t i = 0; i < VIOLA_COUNT_OF(note.marked.words); i++)
            note.marked.words[i] = htole64(move->marked.words[i]);
        err = viola_save_note(node, &note, sizeof(note));
        /* Deleting the note marks every region, and needs no room in `state-dir`. */
        if (err && !(err = viola_save_note(node, &note, 0)))
            memset(&note.marked, 0xff, sizeof(note.marked));
        for (size_t i = 0; !err && i < VIOLA_COUNT_OF(note.marked.words); i++)
            move->saved.words[i] = le64toh(note.marked.words[i]) & move->marked.words[i];
    }
    viola_unlock(node, &lock);
    return err;
}

static void mark_around(struct move *move, struct region_range range)
{
    uint64_t idle_time = viola_now() - move->marked_at;
    uint64_t width = idle_time < FREQUENT_MARK
                         ? 2 * move->mark_width
                         : move->mark_width >> viola_min(idle_time / (8 * FREQUENT_MARK), 32);

    move->mark_width = width = viola_min(viola_max(width, 1), WIDEST_MARK);
    move->marked_at = viola_now();
    range.first = viola_round_down(range.first, width);
    range.end = viola_min(viola_round_up(range.end, width), regions_of(move, 0, move->size).end);
    regions_set(&move->marked, range, true);
    regions_set(&move->touched, range, true);
}

int map_enter(struct viola_node *node, struct region_range range)
{
    struct move *move = viola_state(node);

    for (size_t i = range.first; i < range.end; i++)
        move->writers[i]++;
    regions_set(&move->touched, range, true);
    if (regions_cover(&move->saved, range))
        return 0;
    if (!regions_cover(&move->marked, range))
        mark_around(move, range);
    if (move->is_unmarker_idle)
        viola_jobs_wake(node);
    return map_save(node, &range);
}

void map_leave(struct move *move, struct region_range range)
{
    for (size_t i = range.first; i < range.end; i++)
        move->writers[i]--;
}
