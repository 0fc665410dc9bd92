/* test_probe.c: the thread that looks a path up. */
#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cmocka.h>

#include "base/backing.h"

static pthread_key_t exit_key;
static atomic_bool has_thread_exited;

static void exit_slowly(void *value)
{
    usleep(50000);
    has_thread_exited = true;
}

/* Stands in for the C library's function, and makes the thread that calls it slow to exit. */
int statx(int dirfd, const char *path, int flags, unsigned mask, struct statx *buf)
{
    return pthread_setspecific(exit_key, &exit_key);
}

static void a_lookup_that_answers_leaves_no_thread(void **state)
{
    assert_int_equal(pthread_key_create(&exit_key, exit_slowly), 0);
    assert_true(path_answers("/"));
    assert_true(has_thread_exited);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(a_lookup_that_answers_leaves_no_thread)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
