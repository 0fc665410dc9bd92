/*
 * metrics.c: Prometheus's text format. All lines of a metric must be together, so each metric walks
 * the items again.
 */
#include <stdio.h>

#include "control/describe.h"

struct family {
    FILE *out;
    const char *subject; /* "node" or "export" */
    const json_t *items;
    char name[64];
};

static void begin(struct family *family, const char *name, const char *type, const char *help)
{
    snprintf(family->name, sizeof(family->name), "viola_%s_%s", family->subject, name);
    fprintf(family->out, "# HELP %s %s\n# TYPE %s %s\n", family->name, help, family->name, type);
}

static void print_label(FILE *out, const char *separator, const char *key, const char *value)
{
    fprintf(out, "%s%s=\"", separator, key);
    for (; *value; value++) {
        if (strchr("\\\"\n", *value))
            fputc_unlocked('\\', out);
        fputc_unlocked(*value == '\n' ? 'n' : *value, out);
    }
    fputc_unlocked('"', out);
}

/* Up to the last label. `key` may be NULL. */
static void print_labels(const struct family *family, const char *suffix, const json_t *item,
                         const char *key, const char *value)
{
    fprintf(family->out, "%s%s", family->name, suffix);
    print_label(family->out, "{", family->subject, json_member_text(item, "name"));
    if (json_member_text(item, "type"))
        print_label(family->out, ",", "type", json_member_text(item, "type"));
    if (key)
        print_label(family->out, ",", key, value);
}

static void print_sample(const struct family *family, const json_t *item, const char *key,
                         const char *value, double number)
{
    print_labels(family, "", item, key, value);
    fprintf(family->out, "} %.16g\n", number);
}

static double number_in(const json_t *object, const char *key)
{
    const json_t *value = json_object_get(object, key);

    return json_is_true(value) ? 1 : json_number_value(value);
}

static void print_gauge(struct family *family, const char *name, const char *member, double scale,
                        const char *help)
{
    begin(family, name, "gauge", help);
    json_for_each (item, family->items)
        if (json_object_get(item, member))
            print_sample(family, item, NULL, NULL, number_in(item, member) * scale);
}

/* `members` has pairs of a counter and its label, and then NULL. */
static void print_counter(struct family *family, const char *name, const char *const *members,
                          const char *help)
{
    begin(family, name, "counter", help);
    json_for_each (item, family->items)
        for (const char *const *pair = members; *pair; pair += 2)
            print_sample(family, item, pair[1] ? "op" : NULL, pair[1],
                         number_in(json_object_get(item, "io"), pair[0]));
}

static void print_histogram(const struct family *family, const json_t *item, const char *op,
                            const json_t *latency)
{
    uintmax_t count = 0;

    for (size_t i = 0; i < LATENCY_BUCKETS; i++) {
        count +=
            (uintmax_t)json_integer_value(json_array_get(json_object_get(latency, "buckets"), i));
        print_labels(family, "_bucket", item, "op", op);
        if (i + 1 < LATENCY_BUCKETS)
            fprintf(family->out, ",le=\"%.7g\"} %ju\n",
                    (double)(1 << (i + FIRST_BUCKET_SHIFT)) / 1e6, count);
        else
            fprintf(family->out, ",le=\"+Inf\"} %ju\n", count);
    }
    print_labels(family, "_sum", item, "op", op);
    fprintf(family->out, "} %.9f\n", number_in(latency, "nanoseconds") / 1e9);
    print_labels(family, "_count", item, "op", op);
    fprintf(family->out, "} %ju\n", count);
}

static void print_common(struct family *family)
{
    begin(family, "state", "gauge", "1, with the state that it is in.");
    json_for_each (item, family->items)
        print_sample(family, item, "state", json_member_text(item, "state"), 1);
    print_gauge(family, "size_bytes", "size", 1, "Its size.");
    print_gauge(family, "requests_in_flight", "in-flight", 1, "Requests that are inside it.");
    print_counter(family, "requests_total",
                  (const char *[]){"reads", "read", "writes", "write", "flushes", "flush", NULL},
                  "Requests. Zero and trim count as writes.");
    print_counter(family, "bytes_total",
                  (const char *[]){"bytes-read", "read", "bytes-written", "write", NULL},
                  "Bytes that were read and written.");
    print_counter(family, "errors_total", (const char *[]){"errors", NULL, NULL},
                  "Requests that failed.");
    begin(family, "latency_seconds", "histogram", "How long requests took, with all beneath it.");
    json_for_each (item, family->items)
        json_for_each_member (op, latency, json_object_get(item, "latency"))
            print_histogram(family, item, op, latency);
}

static void print_fields(struct family *family, const char *name, const char *group,
                         const char *help)
{
    begin(family, name, "gauge", help);
    json_for_each (item, family->items)
        json_for_each_member (key, value, json_object_get(item, group))
            print_sample(family, item, "field", key, number_in(json_object_get(item, group), key));
}

static void print_jobs(struct family *family)
{
    begin(family, "task_progress_ratio", "gauge", "How far each background job is.");
    json_for_each (item, family->items)
        json_for_each (job, json_object_get(item, "jobs"))
            print_sample(family, item, "task", json_member_text(job, "name"),
                         number_in(job, "total") ? number_in(job, "done") / number_in(job, "total")
                                                 : 0);
}

char *metrics_format(const json_t *measures, size_t *length)
{
    char *text = NULL;
    FILE *out = must_have(open_memstream(&text, length));
    struct family nodes = {out, "node", json_object_get(measures, "nodes")};
    struct family exports = {out, "export", json_object_get(measures, "exports")};

    fprintf(out,
            "# HELP viola_build_info The daemon's version.\n# TYPE viola_build_info gauge\n"
            "viola_build_info{version=\"" VIOLA_VERSION "\"} 1\n"
            "# HELP viola_health 0 is well, 1 degraded or nearly full, 2 something does not "
            "serve.\n# TYPE viola_health gauge\nviola_health %g\n",
            number_in(measures, "health"));
    print_common(&nodes);
    print_gauge(&nodes, "full_ratio", "percent-full", 0.01,
                "The share of its space that is taken.");
    print_fields(&nodes, "field_bytes", "sizes", "The layer's own status fields that are sizes.");
    print_fields(&nodes, "field", "numbers", "The layer's other numeric status fields.");
    print_jobs(&nodes);
    print_common(&exports);
    print_gauge(&exports, "connections", "connections", 1, "Open connections.");
    fclose(out);
    return text;
}
