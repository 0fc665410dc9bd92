/* test_runtime.c: buffers, locks and groups under seeded random schedules. */
#include <string.h>

#include "fake_host.h"
#include "runtime/buffer.h"
#include "runtime/range_lock.h"

static void churn_buffers(void *unused)
{
    struct {
        uint8_t *data;
        size_t size;
    } held[64] = {0};

    for (int step = 0; step < 20000 + 64; step++) {
        size_t slot = step < 20000 ? fake_random(64) : (size_t)step % 64;
        uint8_t *data = held[slot].data;

        if (data) {
            for (size_t at = 0; at < held[slot].size; at += PAGE_BYTES)
                CHECK(data[at] == slot);
            CHECK(buffer_hold(data + fake_random(held[slot].size)));
            viola_buffer_put(data);
            viola_buffer_put(data + held[slot].size - 1);
            held[slot].data = NULL;
        } else if (step < 20000) {
            held[slot].size = 1 + fake_random(PAGE_BYTES << fake_random(9));
            held[slot].data = data = buffer_try(held[slot].size);
            CHECK((uintptr_t)data % PAGE_BYTES == 0);
            for (size_t at = 0; data && at < held[slot].size; at += PAGE_BYTES)
                data[at] = (uint8_t)slot;
        }
    }
    CHECK(!buffer_hold(held));
}

static void buffers_never_overlap_and_merge_back(void **unused)
{
    fake_seed(1);
    fake_run(churn_buffers, NULL);

    void *everything = buffer_try(FAKE_MEMORY / 2);
    assert_non_null(everything);
    assert_null(buffer_try(1));
    viola_buffer_put(everything);
}

static int use_reserve(void *reserve, size_t index)
{
    uint8_t *buffer = buffer_get(reserve, PAGE_BYTES);

    *buffer = (uint8_t)index;
    viola_sleep(fake_random(100));
    CHECK(*buffer == index);
    viola_buffer_put(buffer);
    return 0;
}

static void work_with_an_empty_pool(void *result)
{
    struct reserve reserve;
    void *everything = buffer_try(FAKE_MEMORY / 2);

    CHECK(everything && reserve_create(&reserve, PAGE_BYTES) == 0);
    *(int *)result = viola_parallel(20, use_reserve, &reserve);
    reserve_destroy(&reserve);
    viola_buffer_put(everything);
}

static void a_reserve_lets_work_finish_when_the_pool_is_empty(void **unused)
{
    int result = -1;

    fake_run(work_with_an_empty_pool, &result);
    assert_int_equal(result, 0);
}

static struct {
    struct range_locks locks;
    int readers[32], writers[32], most_readers;
} ranges;

static int hold_ranges(void *unused, size_t index)
{
    for (int round = 0; round < 200; round++) {
        struct span span = span_of(fake_random(24), 1 + fake_random(8));
        bool is_exclusive = fake_random(3) == 0;
        int *holders = is_exclusive ? ranges.writers : ranges.readers;
        struct range_hold hold;

        range_lock(&ranges.locks, &hold, span, is_exclusive);
        for (uint64_t at = span.start; at < span.end; at++) {
            CHECK(!ranges.writers[at] && !(is_exclusive && ranges.readers[at]));
            if (++holders[at] > ranges.most_readers)
                ranges.most_readers = holders[at];
        }
        viola_sleep(fake_random(10));
        for (uint64_t at = span.start; at < span.end; at++)
            holders[at]--;
        range_unlock(&ranges.locks, &hold);
    }
    return 0;
}

static void contend(void *unused)
{
    viola_parallel(16, hold_ranges, NULL);
}

static void range_locks_exclude_only_writers(void **unused)
{
    fake_seed(2);
    fake_run(contend, NULL);
    assert_true(ranges.most_readers > 1);
    assert_true(list_is_empty(&ranges.locks.holds));
}

static unsigned leaves;

static int branch(void *context, size_t index)
{
    const unsigned *depth = context;

    viola_sleep(fake_random(10));
    if (*depth)
        return viola_parallel(8, branch, &(unsigned){*depth - 1});
    return ++leaves == 100 ? -EIO : 0;
}

static void grow_tree(void *result)
{
    *(int *)result = branch(&(unsigned){4}, 0);
}

static void nested_groups_finish_with_too_few_fibers(void **unused)
{
    int result = 0;

    fake_run(grow_tree, &result);
    assert_int_equal(leaves, 8 * 8 * 8 * 8);
    assert_int_equal(result, -EIO);
}

enum {
    SLEEPERS = 100
};

static struct {
    struct wait_queue cancel[SLEEPERS];
    uint64_t deadline[SLEEPERS];
    bool is_cancelled[SLEEPERS];
    size_t started, fired, last_fired;
} sleepers;

static void sleep_until_deadline(void *unused)
{
    size_t own = sleepers.started++, last;

    wait_until(&sleepers.cancel[own], sleepers.deadline[own]);
    if (sleepers.is_cancelled[own])
        return;
    last = sleepers.last_fired;
    CHECK(viola_now() >= sleepers.deadline[own]);
    CHECK(!sleepers.fired || sleepers.deadline[last] < sleepers.deadline[own] ||
          (sleepers.deadline[last] == sleepers.deadline[own] && last < own));
    sleepers.last_fired = own;
    sleepers.fired++;
}

static void start_and_cancel_sleepers(void *unused)
{
    uint64_t start = viola_now() + VIOLA_SECOND;
    struct viola_group group = {0};
    size_t cancelled = 0;

    memset(&sleepers, 0, sizeof(sleepers));
    for (size_t i = 0; i < SLEEPERS; i++) {
        sleepers.deadline[i] = start + fake_random(20) * VIOLA_SECOND;
        viola_spawn(&group, sleep_until_deadline, NULL);
    }
    for (int step = 0; step < 60; step++) {
        size_t victim = fake_random(SLEEPERS);

        viola_sleep(VIOLA_SECOND / 4);
        if (sleepers.deadline[victim] <= viola_now() || sleepers.is_cancelled[victim])
            continue;
        sleepers.is_cancelled[victim] = true;
        cancelled++;
        wake_all(&sleepers.cancel[victim]);
    }
    CHECK(viola_join(&group, start + 30 * VIOLA_SECOND));
    CHECK(cancelled && sleepers.fired + cancelled == SLEEPERS);
}

static void timers_fire_by_deadline_and_then_in_the_order_of_arming(void **unused)
{
    for (uint64_t seed = 1; seed <= 20; seed++) {
        fake_seed(seed);
        fake_run(start_and_cancel_sleepers, NULL);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(buffers_never_overlap_and_merge_back),
        cmocka_unit_test(a_reserve_lets_work_finish_when_the_pool_is_empty),
        cmocka_unit_test(range_locks_exclude_only_writers),
        cmocka_unit_test(timers_fire_by_deadline_and_then_in_the_order_of_arming),
        cmocka_unit_test(nested_groups_finish_with_too_few_fibers),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
