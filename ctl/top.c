/* top.c: rates from the difference between two measurements. */
#include <limits.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#include "base/units.h"
#include "ctl.h"
#include "graph/io/statistics.h"

#define NANOSECONDS 1e9

struct timing {
    double count, seconds;
    double buckets[LATENCY_BUCKETS];
};

static double number_in(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

static json_t *by_name(const json_t *items)
{
    json_t *named = json_object(), *item;
    size_t index;

    json_array_foreach (items, index, item)
        json_object_set(named, json_member_text(item, "name"), item);
    return named;
}

static void add_timing(struct timing *timing, const json_t *item, double sign)
{
    json_t *latency;
    const char *op;

    json_object_foreach (json_object_get(item, "latency"), op, latency) {
        timing->seconds += sign * number_in(latency, "nanoseconds") / NANOSECONDS;
        for (size_t i = 0; i < LATENCY_BUCKETS; i++) {
            double count =
                json_number_value(json_array_get(json_object_get(latency, "buckets"), i));

            timing->buckets[i] += sign * count;
            timing->count += sign * count;
        }
    }
}

/* The 99th percentile, as the upper end of its bucket. */
static double percentile_99(const struct timing *timing)
{
    double seen = 0;
    size_t i = 0;

    while (i + 1 < LATENCY_BUCKETS && (seen += timing->buckets[i]) < 0.99 * timing->count)
        i++;
    return timing->count > 0 ? (double)(1 << (i + FIRST_BUCKET_SHIFT)) / 1e6 : 0;
}

static json_t *compare(const json_t *now, const json_t *before, double seconds)
{
    const json_t *io = json_object_get(now, "io");
    const char *type = json_member_text(now, "type"), *key;
    struct timing timing = {0};
    json_t *value;

    /* Counts start again with a new daemon or node. */
    json_object_foreach ((json_t *)io, key, value)
        before = json_number_value(value) < number_in(json_object_get(before, "io"), key) ? NULL
                                                                                          : before;
    add_timing(&timing, now, 1);
    add_timing(&timing, before, -1);

    json_t *row = json_pack(
        "{s:O, s:s, s:O, s:O, s:O, s:f, s:f, s:f}", "name", json_object_get(now, "name"), "type",
        type ? type : "export", "on", json_object_get(now, "on"), "state",
        json_object_get(now, "state"), "in-flight", json_object_get(now, "in-flight"), "depth",
        timing.seconds / seconds, "latency", timing.count > 0 ? timing.seconds / timing.count : 0,
        "p99", percentile_99(&timing));
    json_object_foreach ((json_t *)io, key, value)
        json_object_set_new(
            row, key,
            json_real((json_number_value(value) - number_in(json_object_get(before, "io"), key)) /
                      seconds));
    return row;
}

static json_t *compare_all(const json_t *now, const json_t *before, const char *group)
{
    double seconds = (number_in(now, "time") - number_in(before, "time")) / NANOSECONDS;
    json_t *earlier = by_name(json_object_get(before, group)), *rows = json_array();
    const json_t *items = json_object_get(now, group);

    /* Parents come first. */
    for (size_t index = json_array_size(items); index-- > 0;) {
        const json_t *item = json_array_get(items, index);

        json_array_append_new(
            rows, compare(item, json_object_get(earlier, json_member_text(item, "name")), seconds));
    }
    json_decref(earlier);
    return rows;
}

static double rate_of(const json_t *row)
{
    return number_in(row, "reads") + number_in(row, "writes") + number_in(row, "flushes");
}

/* A child that gets only some of the requests, as behind a cache, counts by that share. */
static double own_latency(const json_t *row, const json_t *named)
{
    const json_t *name;
    double beneath = 0;
    size_t index;

    json_array_foreach (json_object_get(row, "on"), index, name) {
        const json_t *child = json_object_get(named, json_string_value(name));
        double share = rate_of(child) < rate_of(row) ? rate_of(child) / rate_of(row) : 1;
        double time = number_in(child, "latency") *
                      (json_array_size(json_object_get(row, "on")) > 1 && share > 0.1 ? 1 : share);

        beneath = time > beneath ? time : beneath;
    }
    return is_volume(row) || beneath > number_in(row, "latency")
               ? 0
               : number_in(row, "latency") - beneath;
}

/* Finds where requests spend the most time or, if they are stuck, the lowest node that they are
 * in. */
static json_t *digest(const json_t *now, const json_t *before)
{
    json_t *nodes = compare_all(now, before, "nodes"), *named = by_name(nodes), *row;
    const char *slowest = NULL, *stuck = NULL;
    double most = 0;
    size_t index;

    json_array_foreach (nodes, index, row) {
        double own = own_latency(row, named);

        json_object_set_new(row, "own", json_real(own));
        if (own * rate_of(row) > most) {
            most = own * rate_of(row);
            slowest = json_member_text(row, "name");
        }
        if (number_in(row, "in-flight") && !rate_of(row) && !number_in(row, "depth"))
            stuck = json_member_text(row, "name");
    }
    json_decref(named);
    return json_pack("{s:o, s:o, s:s?}", "exports", compare_all(now, before, "exports"), "nodes",
                     nodes, "slowest", stuck ? stuck : slowest);
}

static void print_time(double seconds)
{
    if (seconds <= 0)
        printf(" %8s", "-");
    else if (seconds < 1e-3)
        printf(" %5.0f us", seconds * 1e6);
    else
        printf(seconds < 1 ? " %5.1f ms" : " %5.2f s ", seconds < 1 ? seconds * 1e3 : seconds);
}

static void print_row(const json_t *row, int width, bool is_slowest)
{
    const char *name = json_member_text(row, "name");
    double depth = number_in(row, "depth");

    print_escaped("", name);
    printf("%*s %-8s %7.0f %7.0f %7.0f %7.1f %7.1f %6.1f", width - (int)strlen(name), "",
           json_member_text(row, "type"), number_in(row, "reads"), number_in(row, "writes"),
           number_in(row, "flushes"), number_in(row, "bytes-read") / MIB,
           number_in(row, "bytes-written") / MIB, depth > 0 ? depth : number_in(row, "in-flight"));
    print_time(number_in(row, "latency"));
    print_time(number_in(row, "p99"));
    print_time(number_in(row, "own"));
    puts(is_slowest ? "  <- slowest" : "");
}

static bool is_idle(const json_t *row)
{
    return !rate_of(row) && !number_in(row, "in-flight");
}

static size_t lines_on_screen(void)
{
    struct winsize screen = {0};

    return ioctl(STDOUT_FILENO, TIOCGWINSZ, &screen) == 0 && screen.ws_row > 3 ? screen.ws_row - 3u
                                                                               : SIZE_MAX;
}

/* Idle volumes are left out. So are other idle nodes, if the screen is too small for all. */
void print_top(const json_t *result)
{
    json_t *all = json_copy(json_object_get(result, "exports")), *row;
    const char *slowest = json_member_text(result, "slowest");
    size_t index, room = lines_on_screen(), shown = 0, export_count = json_array_size(all);
    int width = 4;

    json_array_extend(all, json_object_get(result, "nodes"));
    json_array_foreach (all, index, row)
        if (!is_volume(row) || !is_idle(row))
            width = (int)max_u64((uint64_t)width, strlen(json_member_text(row, "name")));
    printf("%-*s %-8s %7s %7s %7s %7s %7s %6s %8s %8s %8s\n", width, "NAME", "TYPE", "READ/s",
           "WRITE/s", "FLUSH/s", "R MiB/s", "W MiB/s", "DEPTH", "LATENCY", "P99", "OWN");
    json_array_foreach (all, index, row) {
        bool is_slowest =
            index >= export_count && slowest && strcmp(slowest, json_member_text(row, "name")) == 0;

        if (is_idle(row) && (is_volume(row) || json_array_size(all) > room))
            continue;
        if (shown++ < room || is_slowest)
            print_row(row, width, is_slowest);
    }
    json_decref(all);
}

static int read_options(const struct invocation *invocation, uint64_t *interval, uint64_t *count,
                        struct error *error)
{
    const char *text = option_value(invocation, OPTION_INTERVAL);

    *count = isatty(STDOUT_FILENO) && !invocation->wants_json ? UINT64_MAX : 1;
    if (parse_duration(text ? text : "1s", interval, error) < 0 ||
        *interval < 10 * VIOLA_MILLISECOND)
        return FAIL(error, EINVAL, "--interval is a time of at least 10ms");
    text = option_value(invocation, OPTION_COUNT);
    if (text && (parse_number(text, count, error) < 0 || !*count))
        return FAIL(error, EINVAL, "--count is a number from 1 up");
    return 0;
}

void run_top(const struct invocation *invocation, json_t *reply)
{
    struct invocation question = {invocation->config_path, .verb = "measure"};
    uint64_t interval, count;
    json_t *before = NULL;
    struct error error;

    if (read_options(invocation, &interval, &count, &error) < 0)
        reply_fail(reply, EXIT_USAGE, &error);
    while (!json_object_get(reply, "error")) {
        run_in_daemon(&question, reply);

        json_t *now = json_incref(json_object_get(reply, "result"));
        json_object_del(reply, "result");
        if (now && before && isatty(STDOUT_FILENO) && !invocation->wants_json)
            fputs("\033[H\033[J", stdout);
        if (now && before)
            json_object_set_new(reply, "result", digest(now, before));
        count -= before != NULL;
        json_decref(before);
        before = now;
        if (!count || !now)
            break;
        print_interim(invocation, reply, print_top);
        nanosleep(
            &(struct timespec){(time_t)(interval / VIOLA_SECOND), (long)(interval % VIOLA_SECOND)},
            NULL);
    }
    json_decref(before);
}
