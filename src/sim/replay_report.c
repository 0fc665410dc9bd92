/* replay_report.c: rates, latencies and the load on each disk, as a table or as JSON. */
#include <stdio.h>
#include <stdlib.h>

#include "graph/io/request.h"
#include "sim/replay_parts.h"

static int compare_numbers(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

static double percentile_ms(const uint64_t *sorted, size_t count, uint64_t percent)
{
    return (double)sorted[divide_up(count * percent, 100) - 1] / 1e6;
}

/* Summarizes the requests whose operation is in `ops`. Returns NULL if there are none. */
static json_t *summarize(const struct trace *trace, unsigned ops, double seconds)
{
    uint64_t *latencies = must_calloc(trace->count, sizeof(*latencies));
    double total = 0, bytes = 0;
    size_t count = 0;
    json_t *summary = NULL;

    for (const struct traced *request = trace->requests; request < trace->requests + trace->count;
         request++) {
        if (!(ops & 1U << request->op))
            continue;
        latencies[count++] = request->latency;
        total += (double)request->latency;
        bytes += op_has_payload(request->op) ? (double)request->length : 0;
    }
    qsort(latencies, count, sizeof(*latencies), compare_numbers);
    if (count)
        summary = json_pack(
            "{s:o, s:f, s:f, s:f, s:f, s:f, s:f}", "requests", json_bits(count), "iops",
            (double)count / seconds, "MiB/s", bytes / MIB / seconds, "mean-ms",
            total / (double)count / 1e6, "median-ms", percentile_ms(latencies, count, 50), "p99-ms",
            percentile_ms(latencies, count, 99), "max-ms", percentile_ms(latencies, count, 100));
    free(latencies);
    return summary;
}

static json_t *describe_disks(double seconds)
{
    json_t *disks = json_object();

    for (const struct modelled_disk *disk = rack.disks; disk < rack.disks + rack.count; disk++) {
        const struct spindle *spindle = &disk->spindle;
        double busy = (double)spindle->busy / 1e9 / (double)spindle->model.channels / seconds;

        json_object_set_new(disks, disk->name,
                            json_pack("{s:o, s:f}", "requests", json_bits(spindle->requests),
                                      "busy-%", busy < 1 ? 100 * busy : 100.0));
    }
    return disks;
}

static void print_table(const char *title, json_t *rows)
{
    const char *name, *column;
    json_t *row, *value;

    printf("\n%-12s", title);
    json_object_foreach (json_object_iter_value(json_object_iter(rows)), column, value)
        printf(" %10s", column);
    json_object_foreach (rows, name, row) {
        printf("\n%-12s", name);
        json_object_foreach (row, column, value)
            printf(" %10.*f", json_is_integer(value) ? 0 : 2, json_number_value(value));
    }
    printf("\n");
}

void report_print(const struct trace *trace, uint64_t elapsed, bool is_json)
{
    double seconds = (double)max_u64(elapsed, 1) / 1e9;
    json_t *report = json_pack("{s:f, s:{s:o*, s:o*, s:o*, s:o*, s:o}, s:o}", "seconds", seconds,
                               "clients", "read", summarize(trace, 1U << VIOLA_READ, seconds),
                               "write", summarize(trace, 1U << VIOLA_WRITE, seconds), "trim",
                               summarize(trace, 1U << VIOLA_TRIM, seconds), "flush",
                               summarize(trace, 1U << VIOLA_FLUSH, seconds), "all",
                               summarize(trace, ~0U, seconds), "disks", describe_disks(seconds));

    if (is_json) {
        json_dumpf(report, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(6));
        printf("\n");
    } else {
        printf("%zu requests in %.3f simulated seconds\n", trace->count, seconds);
        print_table("clients", json_object_get(report, "clients"));
        print_table("disks", json_object_get(report, "disks"));
    }
    json_decref(report);
}
