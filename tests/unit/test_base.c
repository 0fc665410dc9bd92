/* test_base.c: sizes, durations and text. */
#include <string.h>

#include "base/list.h"
#include "base/text.h"
#include "base/units.h"
#include "fake_host.h"

static void sizes_are_read_as_people_write_them(void **unused)
{
    const struct {
        const char *text;
        uint64_t bytes;
    } cases[] = {
        {"0", 0},
        {"4096", 4096},
        {"4K", 4096},
        {"4k", 4096},
        {"4KiB", 4096},
        {"4 KiB", 4096},
        {"4KB", 4000},
        {"512 B", 512},
        {"500GB", 500000000000},
        {"1.5T", 1649267441664},
        {"1.1G", 1181116416},
        {"010M", 10485760},
        {"7E", UINT64_C(7) << 60},
        {"9223372036854775807", INT64_MAX},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct error error;
        uint64_t bytes;

        assert_int_equal(parse_size(cases[i].text, &bytes, &error), 0);
        assert_int_equal(bytes, cases[i].bytes);
    }
}

static void doubtful_sizes_are_refused(void **unused)
{
    const char *const cases[] = {"",
                                 "K",
                                 "-1",
                                 "1,5G",
                                 "1.5",
                                 "1.",
                                 "0x10",
                                 "4 KK",
                                 "1 000",
                                 "1e3",
                                 "8E",
                                 "9223372036854775808",
                                 "340282366920938463463374607431768211457"};

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct error error;
        uint64_t bytes;

        assert_true(parse_size(cases[i], &bytes, &error) < 0);
        assert_non_null(strstr(error.text, cases[i]));
    }
}

static void durations_default_to_seconds(void **unused)
{
    struct error error;
    uint64_t nanoseconds;

    assert_int_equal(parse_duration("1.5", &nanoseconds, &error), 0);
    assert_int_equal(nanoseconds, 1500000000);
    assert_int_equal(parse_duration("250 ms", &nanoseconds, &error), 0);
    assert_int_equal(nanoseconds, 250000000);
    assert_true(parse_duration("5 parsecs", &nanoseconds, &error) < 0);
}

static void escaped_text_is_one_line_of_utf8(void **unused)
{
    char escaped[40], noise[64] = "";

    text_escape(escaped, sizeof(escaped), "p\xc3\xa4iv\xc3\xa4\n\x1b[0m\xff");
    assert_string_equal(escaped, "p\xc3\xa4iv\xc3\xa4\\x0a\\x1b[0m\\xff");
    fake_seed(1);
    for (int round = 0; round < 10000; round++) {
        for (size_t i = 0; i + 1 < sizeof(noise); i++)
            noise[i] = (char)fake_random(256);
        text_escape(escaped, sizeof(escaped), noise);
        assert_true(text_is_utf8(escaped, strlen(escaped)));
        assert_null(strpbrk(escaped, "\n\r\x1b"));
    }
    assert_false(text_is_utf8("\xc0\xaf", 2));
    assert_false(text_is_utf8("\xed\xa0\x80", 3));
}

static void only_near_misses_are_suggested(void **unused)
{
    struct suggestion near = {.typo = "szie"}, far = {.typo = "colour"};

    suggestion_offer(&near, "path");
    suggestion_offer(&near, "size");
    suggestion_offer(&far, "size");
    assert_string_equal(near.hint, "; did you mean 'size'?");
    assert_string_equal(far.hint, "");
}

struct item {
    struct link link;
    unsigned key;
};

static bool has_lower_key(struct link *a, struct link *b)
{
    return LIST_ITEM(a, struct item)->key < LIST_ITEM(b, struct item)->key;
}

static void lists_of_any_length_are_sorted_stably(void **unused)
{
    static struct item items[300];
    uint64_t seed = 1;

    for (size_t count = 0; count < COUNT_OF(items); count++) {
        struct list list = {0};
        const struct item *last = NULL;
        size_t seen = 0;

        for (size_t i = 0; i < count; i++) {
            items[i].key = split_mix(&seed) % 40;
            list_append(&list, &items[i].link);
        }
        list_sort(&list, has_lower_key);
        list_for_each_reverse (struct item, item, &list) {
            assert_true(!last || item->key < last->key || (item->key == last->key && item < last));
            last = item;
            seen++;
        }
        assert_int_equal(seen, count);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_read_as_people_write_them),
        cmocka_unit_test(doubtful_sizes_are_refused),
        cmocka_unit_test(durations_default_to_seconds),
        cmocka_unit_test(escaped_text_is_one_line_of_utf8),
        cmocka_unit_test(only_near_misses_are_suggested),
        cmocka_unit_test(lists_of_any_length_are_sorted_stably),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
