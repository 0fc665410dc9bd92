/* test_graph.c: the request path, with real plugins on the fake host. */
#include <stdlib.h>
#include <string.h>

#include "fake_host.h"
#include "graph/change/graph_life.h"
#include "graph/check/checked_config.h"
#include "graph/core/graph.h"
#include "graph/fault/loss.h"
#include "graph/io/export.h"
#include "graph/io/request.h"
#include "runtime/extents.h"

enum {
    WORKERS = 24,
    DISK_BYTES = 300001,
};

static const char *const stacks[] = {
    "[pass top]\non = d",
    "[slice top]\non = d\noffset = 777",
    "[invert top]\non = d\nblock = 8K\nmost = 16K",
    ("[slice a]\non = d\nsize = 100003\n[slice b]\non = d\noffset = 100003\n"
     "[invert c]\non = b\nblock = 512\n[concat top]\non = c a"),
};

static struct {
    struct graph graph;
    struct export *export;
    uint8_t *model;
    uint64_t size;
} world;

static void open_world(const char *stack)
{
    struct document document = {0};
    struct checked_config *checked;
    struct error error;

    *APPEND(document.sources, document.source_count) =
        (struct source){"test.conf", BUILD_DIR,
                        must_format("[daemon]\nlayer-dir = layers\nlayer-dir = tests/plugins\n"
                                    "[disk d]\npath = /fake\n[export e]\non = top\n%s",
                                    stack)};
    if (checked_config_build(&document, &checked, &error) < 0)
        log_fatal("%s", error.text);
    graph_open(&world.graph, checked);
    world.export = graph_find_export(&world.graph, "e");
    CHECK(export_is_serving(world.export));
    world.size = world.export->edge.size;
}

static int close_world(void)
{
    struct error error;
    int err = graph_close(&world.graph, &error);

    graph_free(&world.graph);
    return err;
}

static int submit(enum viola_op op, uint32_t flags, struct span span, void *data)
{
    return export_submit(
        world.export, &(struct viola_request){op, flags, span.start, span.end - span.start, data});
}

static void check_extents(struct span span)
{
    struct extent items[4];
    struct extents extents = {items, .capacity = 1 + fake_random(4),
                              .limit = span.end - span.start};
    uint64_t at = span.start;

    CHECK(submit(VIOLA_EXTENTS, 0, span, &extents) == 0);
    CHECK(extents.count && (extents.is_full || extents.covered == extents.limit));
    for (size_t i = 0; i < extents.count; i++)
        for (uint64_t end = at + items[i].length; at < end; at++)
            CHECK(at < span.end && !((items[i].flags & VIOLA_EXTENT_ZERO) && world.model[at]));
}

/* Each worker owns a stretch of bytes, and shares its first and last block with its neighbours. */
static int work(void *unused, size_t index)
{
    uint64_t start = world.size * index / WORKERS, end = world.size * (index + 1) / WORKERS;
    uint8_t *memory = must_calloc(end - start + 8, 1);

    for (int round = 0; round < 60; round++) {
        struct span span = {fake_random(3) ? start + fake_random(end - start) : start, end};
        uint8_t *data = memory + fake_random(8), *expected = world.model + span.start;

        if (fake_random(3))
            span.end = span.start + 1 + fake_random(end - span.start);
        size_t length = span.end - span.start;
        uint64_t choice = fake_random(5);
        if (choice == 0) {
            memset(expected, (int)(1 + fake_random(255)), length);
            CHECK(submit(VIOLA_WRITE, 0, span, memcpy(data, expected, length)) == 0);
            CHECK(memcmp(data, expected, length) == 0);
        } else if (choice == 1) {
            memset(expected, 0, length);
            CHECK(submit(VIOLA_ZERO, 0, span, NULL) == 0);
        } else if (choice == 2) {
            check_extents(span);
        } else {
            CHECK(submit(VIOLA_READ, 0, span, data) == 0 && memcmp(data, expected, length) == 0);
        }
    }
    free(memory);
    return 0;
}

static size_t hoard_buffers(void **hoard)
{
    size_t count = 0;

    for (size_t size = 2 * MIB; size >= PAGE_BYTES; size /= 2)
        while ((hoard[count] = buffer_try(size)))
            count++;
    return count;
}

static void run_against_model(void *stack)
{
    open_world(stack);
    world.model = must_calloc(world.size, 1);
    CHECK(submit(VIOLA_ZERO, 0, span_of(0, world.size), NULL) == 0);

    /* Half of the runs have only the reserves to work with. */
    void *hoard[64];
    size_t hoarded = fake_random(2) ? 0 : hoard_buffers(hoard);
    viola_parallel(WORKERS, work, NULL);
    while (hoarded)
        viola_buffer_put(hoard[--hoarded]);

    uint8_t *all = must_calloc(world.size, 1);
    CHECK(submit(VIOLA_READ, 0, span_of(0, world.size), all) == 0);
    CHECK(memcmp(all, world.model, world.size) == 0);
    CHECK(close_world() == 0);
    free(all);
    free(world.model);
}

static void neighbours_at_any_byte_do_not_disturb_each_other(void **unused)
{
    for (uint64_t seed = 1; seed <= 48; seed++) {
        fake_seed(seed);
        fake_disk_reset(DISK_BYTES, seed % 3 ? 4096 : 512);
        fake_run(run_against_model, (void *)stacks[seed % COUNT_OF(stacks)]);
        assert_memory_equal(fake_disk.bytes, fake_disk.durable, DISK_BYTES);
        assert_int_equal(buffer_pool_available(), FAKE_MEMORY / 2);
    }
}

static int flush(void *unused, size_t index)
{
    return submit(VIOLA_FLUSH, 0, (struct span){0}, NULL);
}

static int write_durably(void *unused, size_t index)
{
    uint8_t byte = 1;

    viola_sleep(fake_random(3000));
    CHECK(submit(VIOLA_WRITE, index % 2 ? VIOLA_FUA : 0, span_of(index, 1), &byte) == 0);
    CHECK(index % 2 || flush(NULL, 0) == 0);
    CHECK(fake_disk.durable[index] != 0);
    return 0;
}

static void count_flushes(void *unused)
{
    open_world("[invert a]\non = d\n[invert b]\non = a\n[pass top]\non = b");
    CHECK(viola_parallel(20, flush, NULL) == 0);
    CHECK(fake_disk.flushes == 1); /* after a start, everything counts as written */
    CHECK(flush(NULL, 0) == 0 && fake_disk.flushes == 1);
    viola_parallel(40, write_durably, NULL);
    CHECK(close_world() == 0);
}

static void flushes_merge_but_cover_every_finished_write(void **unused)
{
    for (uint64_t seed = 1; seed <= 20; seed++) {
        fake_seed(seed);
        fake_disk_reset(64 * KIB, 512);
        fake_run(count_flushes, NULL);
        assert_in_range(fake_disk.flushes, 2, 20);
    }
}

static void fail_one_flush(void *result)
{
    open_world(stacks[0]);
    fake_disk.next_flush_error = -EIO;
    CHECK(flush(NULL, 0) == -EIO && flush(NULL, 0) == -EIO);
    CHECK(submit(VIOLA_WRITE, VIOLA_FUA, span_of(0, 1), "x") == -EIO);
    *(int *)result = close_world();
}

static void a_failed_flush_stays_failed(void **unused)
{
    int result = 0;

    fake_disk_reset(64 * KIB, 512);
    fake_run(fail_one_flush, &result);
    assert_int_equal(result, -EIO);
}

struct mishap {
    int read_error, flush_error;
    bool is_written, is_writing, loses_writes;
};

static int write_or_read(void *context, size_t index)
{
    static _Alignas(512) char sectors[2][512];

    return submit(index ? VIOLA_READ : VIOLA_WRITE, 0, span_of(512 * index, 512), sectors[index]);
}

static void fail_one_read(void *context)
{
    const struct mishap *mishap = context;

    open_world(stacks[0]);
    CHECK(flush(NULL, 0) == 0);
    CHECK(!mishap->is_written || write_or_read(NULL, 0) == 0);
    fake_disk.next_read_error = mishap->read_error;
    fake_disk.next_flush_error = mishap->flush_error;
    CHECK((mishap->is_writing ? viola_parallel(2, write_or_read, NULL) : write_or_read(NULL, 1)) ==
          mishap->read_error);
    CHECK(node_has_lost_writes(world.export->edge.node) == mishap->loses_writes);
    close_world();
}

static void a_failed_read_shows_a_lost_cache_before_any_flush_is_asked_for(void **unused)
{
    struct mishap mishaps[] = {
        {VIOLA_GONE, .is_written = true, .loses_writes = true},
        {VIOLA_GONE, .is_writing = true, .loses_writes = true},
        {VIOLA_GONE},
        {-EIO, -EIO, .is_written = true, .loses_writes = true},
        {-EIO, -EIO, .is_writing = true, .loses_writes = true},
        {-EIO, -EIO},
        {-EIO, .is_written = true},
    };

    for (size_t i = 0; i < COUNT_OF(mishaps); i++) {
        fake_disk_reset(64 * KIB, 512);
        fake_run(fail_one_read, &mishaps[i]);
    }
}

static void doze(void *unused)
{
    viola_sleep(VIOLA_SECOND);
}

static int submit_within(enum viola_op op, void *data, uint64_t length, uint64_t timeout)
{
    return edge_submit_within(&world.export->edge, &(struct viola_request){op, 0, 0, length, data},
                              timeout);
}

static void meet_deadlines_with_empty_pools(void *unused)
{
    uint8_t *data = must_calloc(DISK_BYTES, 1);
    void *hoard[64];

    open_world(stacks[0]);
    size_t hoarded = hoard_buffers(hoard);
    while (fiber_pool_available())
        fiber_spawn(doze, NULL);
    for (size_t i = 0; i < DISK_BYTES; i++)
        data[i] = (uint8_t)fake_random(256);
    CHECK(submit_within(VIOLA_WRITE, data, DISK_BYTES, VIOLA_SECOND) == 0);
    CHECK(memcmp(data, fake_disk.bytes, DISK_BYTES) == 0);
    CHECK(submit_within(VIOLA_READ, memset(data, 0, DISK_BYTES), DISK_BYTES, VIOLA_SECOND) == 0);
    CHECK(memcmp(data, fake_disk.bytes, DISK_BYTES) == 0);

    CHECK(submit_within(VIOLA_FLUSH, NULL, 0, 1) == -ETIMEDOUT);
    CHECK(submit_within(VIOLA_READ, data, DISK_BYTES, 1) == -ETIMEDOUT);
    free(data);
    viola_sleep(2 * VIOLA_SECOND);
    while (hoarded)
        viola_buffer_put(hoard[--hoarded]);
    CHECK(close_world() == 0);
}

static void abandon_a_small_part_of_a_large_buffer(void *unused)
{
    open_world(stacks[0]);
    void *large = memset(buffer_try(2 * MIB), 1, PAGE_BYTES);

    CHECK(submit_within(VIOLA_WRITE, large, PAGE_BYTES, 1) == -ETIMEDOUT);
    viola_buffer_put(large);
    CHECK(buffer_pool_available() == buffer_pool_capacity() - PAGE_BYTES);
    viola_sleep(VIOLA_SECOND);
    CHECK(close_world() == 0);
}

static void a_request_can_always_be_abandoned_and_then_keeps_little(void **unused)
{
    fake_seed(1);
    fake_disk_reset(DISK_BYTES, 512);
    fake_run(meet_deadlines_with_empty_pools, NULL);
    fake_run(abandon_a_small_part_of_a_large_buffer, NULL);
    assert_int_equal(buffer_pool_available(), FAKE_MEMORY / 2);
}

static void write_first(void *unused)
{
    CHECK(submit(VIOLA_WRITE, 0, span_of(0, 1), "1") == 0);
}

static void write_as_the_export_is_released(void *unused)
{
    open_world(stacks[0]);
    edge_hold(&world.export->edge);
    fiber_spawn(write_first, NULL);
    viola_sleep(VIOLA_SECOND);
    edge_release(&world.export->edge);
    CHECK(submit(VIOLA_WRITE, 0, span_of(0, 1), "2") == 0);
    viola_sleep(VIOLA_SECOND);
    CHECK(close_world() == 0);
}

static void a_new_write_does_not_pass_one_that_has_waited(void **unused)
{
    fake_disk_reset(64 * KIB, 512);
    fake_run(write_as_the_export_is_released, NULL);
    assert_int_equal(fake_disk.durable[0], '2');
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(neighbours_at_any_byte_do_not_disturb_each_other),
        cmocka_unit_test(flushes_merge_but_cover_every_finished_write),
        cmocka_unit_test(a_request_can_always_be_abandoned_and_then_keeps_little),
        cmocka_unit_test(a_new_write_does_not_pass_one_that_has_waited),
        cmocka_unit_test(a_failed_flush_stays_failed),
        cmocka_unit_test(a_failed_read_shows_a_lost_cache_before_any_flush_is_asked_for),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
