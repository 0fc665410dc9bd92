/* test_heat.c: when a region that has been defragmented may be moved again. */
#include "fake_host.h"
#include "store/alloc/heat.h"

#define BUSY 70
#define QUIET 71
#define NEVER_MOVED 72
#define SAME_WORD (BUSY + 64 * HEAT_WORDS)

static void write_for_a_day(void *unused)
{
    static struct heat heat;

    heat_note_move(&heat, BUSY);
    heat_note_move(&heat, QUIET);
    for (unsigned periods = 1; periods < 100; periods++) {
        viola_sleep(HEAT_PERIOD);
        heat_note_write(&heat, BUSY);
        heat_note_write(&heat, NEVER_MOVED);
        CHECK(heat_is_hot(&heat, BUSY) && heat_is_hot(&heat, QUIET) == (periods < 2));
        CHECK(!heat_is_hot(&heat, NEVER_MOVED) && !heat_is_hot(&heat, SAME_WORD));
    }
    viola_sleep(2 * HEAT_PERIOD);
    heat_note_write(&heat, BUSY);
    CHECK(!heat_is_hot(&heat, BUSY));
}

static void a_moved_region_is_hot_until_writes_to_it_stop(void **unused)
{
    fake_run(write_for_a_day, NULL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_moved_region_is_hot_until_writes_to_it_stop),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
