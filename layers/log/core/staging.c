/*
 * staging.c: appending records to the open stripe, in the hardened buffer.
 *
 * The process can die between any two instructions, so bytes are stored before the counter that
 * covers them. A stripe gets all that its sealing needs when it is opened. So a flush never waits
 * for the cleaner, and recovery rewrites a sealed stripe with the same bytes.
 */

#include "staging.h"
#include "cleaner.h"

#define LONGEST_NOTE 64
#define GROUP_OVERHEAD (MOST_GROUPED * (sizeof(struct record) + LONGEST_NOTE))
#define LARGEST_GROUP (MOST_SPAN * (BLOCK_BYTES + sizeof(struct stored_block)) + GROUP_OVERHEAD)
#define CACHE_LINE 64

/* How long a stripe may stay in memory when no flush or lack of room pushes it out. */
#define LONGEST_STAGED (2 * VIOLA_SECOND)

char *staged_data(const struct log *log, const struct staged *staged)
{
    return (char *)(log->staging.memory + 1) + staged->data_at % log->staging.data_bytes;
}

char *staged_records(const struct log *log, const struct staged *staged)
{
    return log->staging.memory->records + staged->records_at % RECORD_RING_BYTES;
}

size_t log_pending_number(const struct log *log, const struct record *record)
{
    return record_number(record, log->staging.memory->records);
}

static uint32_t data_bytes(const struct staged *staged)
{
    return (uint32_t)staged->fill;
}

static uint32_t record_bytes(const struct staged *staged)
{
    return (uint32_t)(staged->fill >> 32);
}

static uint16_t most_rows(const struct log *log, uint64_t position, struct shape shape)
{
    return stripe_most_rows(log, position, shape, log->staging.data_bytes / 4);
}

/* Whether the hot segment, or the one that is to follow it, should have another shape. */
static bool is_off_target(const struct log *log)
{
    const struct staging *staging = &log->staging;

    return segment_is_misshapen(segment_at(log, staging->head.position)) ||
           (staging->next_segment != NO_SEGMENT &&
            segment_is_misshapen(&log->space.segments[staging->next_segment]));
}

void staging_request_replay(struct log *log)
{
    log->staging.wanted = log->staging.sealed;
    viola_wake(&log->staging.to_replay);
}

void staged_seal(const struct log *log, struct staged *staged, bool ends_segment)
{
    struct stripe *stripe = &staged->sealed;

    *stripe = staged->stripe;
    stripe->data_bytes = data_bytes(staged);
    stripe->record_bytes = record_bytes(staged);
    stripe_shrink(log, stripe);
    stripe->next = stripe->position + 1 + stripe->rows;
    if (ends_segment || stripe->next % log->geometry.segment_rows == 0 ||
        body_bytes(stripe->shape, most_rows(log, stripe->next, stripe->shape)) < LARGEST_GROUP)
        stripe->next = segment_start(log, staged->next_segment);
    harden(&staged->is_sealed, true);
}

void staging_seal(struct log *log)
{
    struct staging *staging = &log->staging;
    struct staged *staged = staging->open;

    if (!staged)
        return;

    const struct stripe *stripe = &staged->sealed;
    staged->stripe.flushed = staging->head.flushed;
    staged_seal(log, staged, is_off_target(log));
    staging->open = NULL;
    staging->sealed++;
    staging->data_at = viola_round_up(staged->data_at + stripe->data_bytes, CACHE_LINE);
    staging->records_at = staged->records_at + stripe->record_bytes;
    staging->head.position = stripe->next;
    staging->head.stamp++;
    cleaner_charge(log, body_bytes(stripe->shape, stripe->rows + 1U));
    viola_wake(&staging->to_write);
    if (segment_of(log, stripe->next) == staging->next_segment)
        staging->next_segment = NO_SEGMENT;
    /* Replay of short stripes is put off, so that a flush has nothing to write but its stripe. */
    if (staging->next_segment == NO_SEGMENT || stripe->rows == staged->stripe.rows ||
        staging->sealed - staging->memory->first >= MOST_STAGED / 2)
        staging_request_replay(log);
}

/* The first position from `at` on where `bytes` fit without wrapping around the ring. */
static uint64_t fit(uint64_t at, uint64_t bytes, uint64_t ring)
{
    return at % ring + bytes > ring ? viola_round_up(at, ring) : at;
}

static bool rings_take(const struct log *log, const struct staged *staged, uint64_t bytes)
{
    const struct hardened *memory = log->staging.memory;
    const struct staged *oldest = staged_at(log, memory->first);

    return memory->first == memory->end ||
           (memory->end - memory->first < MOST_STAGED &&
            staged->data_at + bytes - oldest->data_at <= log->staging.data_bytes &&
            staged->records_at + NARROW_RECORD_BYTES - oldest->records_at <= RECORD_RING_BYTES);
}

static bool has_next_segment(struct log *log)
{
    if (log->staging.next_segment == NO_SEGMENT && space_spares_a_segment(log, log->space.free))
        log->staging.next_segment = space_take(log);
    if (log->staging.next_segment == NO_SEGMENT)
        cleaner_wake(log);
    return log->staging.next_segment != NO_SEGMENT;
}

static bool try_to_open(struct log *log)
{
    struct staging *staging = &log->staging;
    struct stripe *head = &staging->head;

    if (!has_next_segment(log) || cleaner_holds_back(log))
        return false;
    if (head->position % log->geometry.segment_rows == 0) {
        head->shape = segment_at(log, head->position)->shape;
        head->birth = head->stamp;
    }
    head->rows = most_rows(log, head->position, head->shape);

    uint64_t bytes = body_bytes(head->shape, head->rows);
    struct staged staged = {*head, fit(staging->data_at, bytes, log->staging.data_bytes),
                            fit(staging->records_at, NARROW_RECORD_BYTES, RECORD_RING_BYTES),
                            .next_segment = staging->next_segment};
    if (!rings_take(log, &staged, bytes)) {
        staging_request_replay(log);
        return false;
    }
    staging->open = staged_at(log, staging->memory->end);
    *staging->open = staged;
    harden(&staging->memory->end, staging->memory->end + 1);
    if (staging->replay_at == VIOLA_FOREVER) {
        staging->replay_at = viola_now() + LONGEST_STAGED;
        viola_wake(&staging->to_replay);
    }
    return true;
}

/* How many blocks of a group the open stripe can take, or -1 if even the records do not fit. */
static int block_room(const struct log *log)
{
    const struct staged *open = log->staging.open;

    if (!open)
        return -1;

    uint64_t left =
        body_bytes(open->stripe.shape, open->stripe.rows) - data_bytes(open) - record_bytes(open);
    if (left < GROUP_OVERHEAD ||
        record_bytes(open) + GROUP_OVERHEAD + MOST_SPAN * sizeof(struct stored_block) >
            NARROW_RECORD_BYTES)
        return -1;
    return (int)viola_min((left - GROUP_OVERHEAD) / (BLOCK_BYTES + sizeof(struct stored_block)),
                          MOST_SPAN);
}

/* Whether log_begin() would return at once, with room for this many blocks. */
static bool log_has_room(const struct log *log, size_t blocks)
{
    return block_room(log) >= (int)blocks;
}

static int wait_for_room(struct log *log, size_t blocks)
{
    const struct failures *failures[] = {&log->staging.failures, &log->cleaner.failures};
    uint64_t seen[] = {failures[0]->count, failures[1]->count};

    while (!log_has_room(log, blocks)) {
        staging_seal(log);
        if (try_to_open(log))
            continue;
        if (failures[0]->count != seen[0])
            return failures[0]->err;
        if (failures[1]->count != seen[1] && log->staging.next_segment == NO_SEGMENT)
            return failures[1]->err;
        viola_wait(&log->staging.room, VIOLA_FOREVER);
    }
    return 0;
}

int staging_follow_target(struct log *log)
{
    int err = 0;

    /* Only a stripe can say where the log continues, so open one even if it stays empty. */
    while (is_off_target(log) && !(err = wait_for_room(log, 0)))
        staging_seal(log);
    return err;
}

int log_begin(struct log *log, struct group *group, uint16_t service, size_t least_blocks)
{
    int err = wait_for_room(log, least_blocks);

    if (!err)
        *group = (struct group){log, service, (size_t)block_room(log),
                                .body = staged_data(log, log->staging.open)};
    return err;
}

static struct record *add_record(struct group *group, struct record contents)
{
    const struct staged *open = group->log->staging.open;
    struct record *record = (struct record *)(staged_records(group->log, open) +
                                              record_bytes(open) + group->record_bytes);

    assert(group->record_count < MOST_GROUPED && contents.span && contents.span <= MOST_SPAN);
    if (group->record_count)
        group->records[group->record_count - 1]->flags |= RECORD_CONTINUES;
    contents.service = group->service;
    *record = contents;
    group->records[group->record_count++] = record;
    group->record_bytes += record_size(record);
    return record;
}

void log_add_blocks(struct group *group, uint64_t tag, const void *data, size_t count)
{
    struct log *log = group->log;
    struct record *record = add_record(
        group, (struct record){tag, .span = (uint8_t)count, .block_count = (uint8_t)count});

    group->block_count += count;
    assert(group->block_count <= group->block_room);
    for (size_t i = 0; i < count; i++) {
        uint64_t offset = data_bytes(log->staging.open) + group->data_bytes;
        char *stored = staged_data(log, log->staging.open) + offset;
        size_t length = codec_pack(log->codec, group->is_uncompressed ? 0 : log->compress,
                                   (const char *)data + i * BLOCK_BYTES, stored);

        record->blocks[i] = block_at(crc_of(stored, length), offset, length);
        group->data_bytes += length;
        group->charged += charge_for(length);
    }
}

void log_add_note(struct group *group, uint64_t tag, size_t span, const void *note, size_t bytes)
{
    assert(bytes && bytes <= LONGEST_NOTE);

    struct record *record = add_record(
        group, (struct record){tag, .span = (uint8_t)span, .note_bytes = (uint8_t)bytes});
    memcpy(memset(record->blocks, 0, viola_round_up(bytes, 8)), note, bytes);
}

static bool is_admitted(const struct group *group)
{
    const struct service *service = log_service(group->log, group->service);
    uint64_t growth = group->charged - group->replaced.charged;
    bool has_new_blocks = group->block_count > group->replaced.blocks;

    if (group->charged <= group->replaced.charged)
        return true;
    if (has_new_blocks && service->quota && service->usage.charged + growth > service->quota)
        return false;
    return log_admits(group->log, group->service, growth, has_new_blocks);
}

int log_publish(struct group *group)
{
    struct log *log = group->log;
    struct staged *open = log->staging.open;

    if (!is_admitted(group))
        return -ENOSPC;
    harden(&open->fill, open->fill + group->data_bytes + ((uint64_t)group->record_bytes << 32));
    log_count_usage(log, group->service,
                    (struct usage){group->charged - group->replaced.charged,
                                   group->block_count - group->replaced.blocks});
    log->appended_bytes += group->block_count * BLOCK_BYTES;
    if (!log_has_room(log, 1))
        staging_seal(log);
    space_report_usage(log);
    return 0;
}

int log_read_pending(struct log *log, const char *body, const struct stored_block *block,
                     void *data)
{
    return codec_unpack(log->codec, body + block_offset(block), block_length(block), data);
}
