/* replay_trace.c: the requests to replay, from an iolog of fio or made up. */
#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <strings.h>

#include "base/text.h"
#include "base/units.h"
#include "graph/io/request.h"
#include "sim/replay_parts.h"

#define LONGEST_LINE 8192
#define LATEST_MICROSECOND (UINT64_C(1) << 50)

struct reader {
    struct trace *trace;
    struct export *export;
    const struct graph *graph;
    int version;
    uint64_t origin, due; /* microseconds: where this run of fio began, and the last line */
};

static char *trimmed(char *text)
{
    size_t length = strlen(text);

    while (length && isspace((unsigned char)text[length - 1]))
        text[--length] = '\0';
    return text + strspn(text, " \t");
}

/* A line is taken apart from its end, since a file's name may hold spaces. */
static char *cut_last_word(char *line)
{
    char *word = line + strlen(trimmed(line));

    while (word > line && !isspace((unsigned char)word[-1]))
        word--;
    if (word > line)
        word[-1] = '\0';
    return word;
}

static int check_range(const struct traced *request, struct error *error)
{
    const struct export *export = request->export;

    if (op_has_payload(request->op) && request->length > LONGEST_TRANSFER)
        return FAIL(error, E2BIG, "a request of more than 32 MiB");
    if (request->offset + request->length > export->edge.size)
        return FAIL(error, ERANGE, "it reaches byte %" PRIu64 ", but export '%s' has only %s",
                    request->offset + request->length, export->name,
                    format_size(export->edge.size).text);
    if (op_changes_data(request->op) && export->edge.is_read_only)
        return FAIL(error, EROFS, "it writes, but export '%s' is read-only", export->name);
    return 0;
}

static int add_request(struct reader *reader, const char *file, const char *action,
                       struct traced request, struct error *error)
{
    static const struct {
        const char *name;
        enum viola_op op;
    } actions[] = {{"read", VIOLA_READ},      {"write", VIOLA_WRITE},
                   {"trim", VIOLA_TRIM},      {"sync", VIOLA_FLUSH},
                   {"datasync", VIOLA_FLUSH}, {"sync_file_range", VIOLA_FLUSH}};
    const char *slash = strrchr(file, '/'), *name = slash ? slash + 1 : file;
    struct export *named = *name ? graph_find_export(reader->graph, name) : NULL;
    size_t i = 0;

    while (i < COUNT_OF(actions) && strcasecmp(actions[i].name, action) != 0)
        i++;
    if (i == COUNT_OF(actions))
        return FAIL(error, EINVAL, "'%.40s' is not an action of an iolog", action);
    if (reader->trace->count == MOST_REQUESTS)
        return FAIL(error, E2BIG, "a trace has at most %d requests", MOST_REQUESTS);
    request.op = actions[i].op;
    request.export = named ? named : reader->export;
    request.due = reader->due * 1000;
    if (request.op == VIOLA_FLUSH)
        request.offset = request.length = 0;
    *APPEND(reader->trace->requests, reader->trace->count) = request;
    return check_range(&request, error);
}

static int set_due(struct reader *reader, uint64_t base, uint64_t later, struct error *error)
{
    reader->due = base + later;
    return reader->due > LATEST_MICROSECOND ? FAIL(error, ERANGE, "its time is too late") : 0;
}

static int read_action(struct reader *reader, char *line, struct error *error)
{
    struct traced request = {0};
    const char *last = cut_last_word(line);

    if (last > line &&
        (!strcasecmp(last, "add") || !strcasecmp(last, "open") || !strcasecmp(last, "close")))
        return 0;

    const char *offset = cut_last_word(line), *action = cut_last_word(line);
    if (action == line || parse_number(offset, &request.offset, error) < 0 ||
        parse_number(last, &request.length, error) < 0)
        return FAIL(error, EINVAL, "expected %sFILE ACTION OFFSET LENGTH",
                    reader->version == 3 ? "TIME " : "");
    if (strcasecmp(action, "wait") == 0)
        return set_due(reader, reader->due, request.offset, error);
    return add_request(reader, trimmed(line), action, request, error);
}

static int read_line(struct reader *reader, char *line, struct error *error)
{
    const char *after_mark = text_after(line, "\xef\xbb\xbf");
    uint64_t time;

    line = trimmed(line + (after_mark ? after_mark - line : 0));
    if (!*line || *line == '#')
        return 0;
    /* fio appends to a log that exists, so a header can come again. */
    if (!strcasecmp(line, "fio version 2 iolog") || !strcasecmp(line, "fio version 3 iolog")) {
        reader->version = line[strlen("fio version ")] - '0';
        reader->origin = reader->due;
        return 0;
    }
    if (!reader->version)
        return FAIL(error, EINVAL, "not an iolog of version 2 or 3, as 'fio --write_iolog' makes");
    if (reader->version == 2)
        return read_action(reader, line, error);

    const char *first = strsep(&line, " \t");
    if (!line || parse_number(first, &time, error) < 0)
        return FAIL(error, EINVAL, "expected TIME FILE ACTION OFFSET LENGTH");

    int err = set_due(reader, reader->origin, time, error);
    return err ? err : read_action(reader, trimmed(line), error);
}

int trace_read(struct trace *trace, const char *path, struct export *export,
               const struct graph *graph, struct error *error)
{
    struct reader reader = {trace, export, graph};
    FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "re");
    char line[LONGEST_LINE];
    int err = 0;

    if (!file)
        return fail_errno(error, "cannot open %s", path);
    for (size_t number = 1; !err && fgets(line, sizeof(line), file); number++) {
        err = strchr(line, '\n') || feof(file)
                  ? read_line(&reader, line, error)
                  : FAIL(error, EINVAL, "not a line of text in UTF-8, or longer than 8 KiB");
        if (err)
            error_prefix(error, "%s:%zu", path, number);
    }
    if (!err && ferror(file))
        err = fail_errno(error, "cannot read %s", path);
    if (!err && !trace->count)
        err = FAIL(error, EINVAL, "%s has no requests", path);
    fclose(file);
    return err;
}

struct workload {
    const char *name;
    uint64_t block;
    unsigned write_percent;
    bool is_sequential, is_skewed, flushes;
};

static const struct workload workloads[] = {
    {"random-read", 4 * KIB},
    {"random-write", 4 * KIB, 100},
    {"sequential-read", 128 * KIB, .is_sequential = true},
    {"sequential-write", 128 * KIB, 100, .is_sequential = true},
    {"mixed", 4 * KIB, 30},
    {"hot-spot", 4 * KIB, 30, .is_skewed = true},
    {"commit", 4 * KIB, 100, .flushes = true},
};

static void invent(struct trace *trace, const struct workload *workload, struct export *export,
                   uint64_t count, uint64_t block)
{
    uint64_t blocks = export->edge.size / block, hot = clamp_u64(count / 20, 1, blocks), seed = 1;

    for (uint64_t i = 0; i < count; i++) {
        uint64_t index = workload->is_sequential ? i : split_mix(&seed);
        bool writes = split_mix(&seed) % 100 < workload->write_percent;

        if (workload->is_skewed && split_mix(&seed) % 10)
            index = index % hot * (blocks / hot);
        *APPEND(trace->requests, trace->count) =
            workload->flushes && i % 2 ? (struct traced){export, .op = VIOLA_FLUSH}
                                       : (struct traced){export, index % blocks * block, block,
                                                         .op = writes ? VIOLA_WRITE : VIOLA_READ};
    }
}

int trace_invent(struct trace *trace, const char *workload, struct export *export, uint64_t count,
                 uint64_t block, struct error *error)
{
    error_format(error, "no workload is called '%.40s'; there are", workload);
    for (const struct workload *known = workloads; known < workloads + COUNT_OF(workloads);
         known++) {
        struct traced first = {export, 0, block ? block : known->block,
                               .op = known->write_percent ? VIOLA_WRITE : VIOLA_READ};

        error_format(error, "%s %s", error->text, known->name);
        if (strcasecmp(known->name, workload) != 0)
            continue;

        int err = check_range(&first, error);
        if (err)
            error_prefix(error, "%s", known->name);
        else
            invent(trace, known, export, count, first.length);
        return err;
    }
    return -EINVAL;
}
