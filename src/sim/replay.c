/* replay.c: the replay's arguments, and clients that run a trace through a fresh graph. */
#include "sim/replay.h"

#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "base/units.h"
#include "graph/change/graph_life.h"
#include "graph/check/checked_config.h"
#include "graph/io/export.h"
#include "runtime/runtime.h"
#include "sim/replay_parts.h"

#define DEEPEST 1024

static const char usage[] =
    "usage: viola-sim CONFIG (--trace FILE | --workload NAME) [OPTION...]\n"
    "Reports the throughput and latency of the graph of CONFIG on modelled disks.\n\n"
    "  --trace FILE         an iolog of fio, or - for standard input\n"
    "  --workload NAME      random-read, random-write, sequential-read, sequential-write,\n"
    "                       mixed, hot-spot or commit\n"
    "  --disk [NODE=]MODEL  hdd (the default), hdd-15k, ssd, nvme or ram, with changes\n"
    "                       as in hdd,rpm=5400,seek=12ms; can be repeated\n"
    "  --depth N            requests in flight at most (default 32)\n"
    "  --timed              start no request before its time in the trace\n"
    "  --prefill            first write all that will be read\n"
    "  --requests N         of a workload (default 4000)\n"
    "  --block SIZE         of a workload's requests\n"
    "  --export NAME        where the requests go (default: the first)\n"
    "  --json               report as JSON\n";

static struct {
    const char *trace_path, *workload, *export_name;
    const char **models;
    size_t model_count;
    uint64_t depth, requests, block;
    bool is_timed, prefills, is_json;

    struct checked_config *checked;
    struct graph graph;
    struct trace trace;
    char *written; /* every write's data */
    size_t next, clients;
    uint64_t started_at;
    struct wait_queue ended;
    struct error error;
    int exit_code;
} replay = {.depth = 32};

static void submit(const struct traced *traced, enum viola_op op)
{
    char *buffer = op == VIOLA_READ
                       ? aligned_alloc(PAGE_BYTES, align_up(traced->length + 1, PAGE_BYTES))
                       : NULL;
    char *data = op == VIOLA_WRITE ? replay.written : buffer;

    if (op == VIOLA_READ && !buffer)
        log_fatal("out of memory");

    int err = export_submit(traced->export,
                            &(struct viola_request){op, 0, traced->offset, traced->length, data});
    free(buffer);
    if (!err)
        return;
    error_format(&replay.error, "request %zu failed: %s",
                 (size_t)(traced - replay.trace.requests) + 1, strerror(-err));
    replay.exit_code = 1;
}

static void run_client(void *unused)
{
    while (!replay.exit_code && replay.next < replay.trace.count) {
        struct traced *traced = &replay.trace.requests[replay.next++];
        uint64_t start = replay.is_timed ? replay.started_at + traced->due : viola_now();

        if (start > viola_now())
            viola_sleep(start - viola_now());
        submit(traced, traced->op);
        traced->latency = viola_now() - start;
    }
    replay.clients--;
    wake_all(&replay.ended);
}

static void run_trace(void)
{
    uint64_t seed = 1;

    replay.written = map_lazily(LONGEST_TRANSFER);
    if (!replay.written)
        log_fatal("out of memory");
    for (size_t i = 0; i < LONGEST_TRANSFER / sizeof(seed); i++)
        ((uint64_t *)replay.written)[i] = split_mix(&seed);
    for (size_t i = 0; replay.prefills && !replay.exit_code && i < replay.trace.count; i++)
        if (replay.trace.requests[i].op == VIOLA_READ)
            submit(&replay.trace.requests[i], VIOLA_WRITE);
    if (graph_flush(&replay.graph, &replay.error) < 0)
        replay.exit_code = 1;

    rack.takes_time = true;
    replay.started_at = viola_now();
    for (replay.clients = 0; replay.clients < replay.depth; replay.clients++)
        fiber_start(run_client, NULL);
    while (replay.clients)
        wait_on(&replay.ended);
    if (!replay.exit_code)
        report_print(&replay.trace, viola_now() - replay.started_at, replay.is_json);
    rack.takes_time = false;
}

static int open_graph(struct error *error)
{
    static struct graph formatted;
    int err = graph_initialize(&formatted, replay.checked, error);

    if (!err)
        err = graph_close(&formatted, error);
    if (err)
        return err;
    graph_open(&replay.graph, replay.checked);
    list_for_each (struct viola_node, node, &replay.graph.nodes)
        if (!node_is_open(node))
            return FAIL(error, EIO, "%s: %s", node->name, node->reason.text);
    return 0;
}

static int load_trace(struct error *error)
{
    struct export *export = replay.export_name
                                ? graph_find_export(&replay.graph, replay.export_name)
                                : list_first(&replay.graph.exports, struct export);

    if (!export)
        return FAIL(error, ENOENT, "the config has no export %s",
                    replay.export_name ? replay.export_name : "to send requests to");
    if (replay.trace_path)
        return trace_read(&replay.trace, replay.trace_path, export, &replay.graph, error);
    return trace_invent(&replay.trace, replay.workload, export,
                        replay.requests ? replay.requests : 4000, replay.block, error);
}

static void run(void *unused)
{
    struct error closing;

    if (open_graph(&replay.error) < 0) {
        replay.exit_code = 1;
        return;
    }
    if (load_trace(&replay.error) < 0)
        replay.exit_code = 2;
    else
        run_trace();
    if (graph_close(&replay.graph, &closing) < 0 && !replay.exit_code) {
        replay.error = closing;
        replay.exit_code = 1;
    }
}

static int parse_count(const char *option, uint64_t most, uint64_t *count, struct error *error)
{
    if (parse_number(optarg, count, error) < 0 || !*count || *count > most)
        return FAIL(error, EINVAL, "%s takes a number from 1 to %" PRIu64, option, most);
    return 0;
}

static int take_option(int option, struct error *error)
{
    replay.trace_path = option == 't' ? optarg : replay.trace_path;
    replay.workload = option == 'w' ? optarg : replay.workload;
    replay.export_name = option == 'e' ? optarg : replay.export_name;
    replay.is_timed |= option == 'T';
    replay.prefills |= option == 'p';
    replay.is_json |= option == 'j';
    if (option == 'd')
        *APPEND(replay.models, replay.model_count) = optarg;
    if (option == 'q')
        return parse_count("--depth", DEEPEST, &replay.depth, error);
    if (option == 'n')
        return parse_count("--requests", MOST_REQUESTS, &replay.requests, error);
    if (option == 'b' && (parse_size(optarg, &replay.block, error) < 0 || !replay.block))
        return FAIL(error, EINVAL, "--block takes a size, as in 64K");
    return 0;
}

static int prepare(const char *config_path, struct error *error)
{
    if (replay.trace_path ? replay.requests || replay.block : replay.is_timed)
        return FAIL(error, EINVAL,
                    "--requests and --block are for a workload, --timed for a trace");

    int err = checked_config_load(config_path, &replay.checked, error);
    if (!err)
        err = rack_create(replay.checked, error);
    for (size_t i = 0; !err && i < replay.model_count; i++)
        if ((err = rack_set_model(replay.models[i], error)))
            error_prefix(error, "--disk %s", replay.models[i]);
    return err;
}

bool replay_is_wanted(int count, char **arguments)
{
    for (int i = 1; i < count; i++)
        if (text_after(arguments[i], "--trace") || text_after(arguments[i], "--workload"))
            return true;
    return false;
}

int replay_main(int count, char **arguments)
{
    static const struct option options[] = {
        {"trace", required_argument, NULL, 't'},  {"workload", required_argument, NULL, 'w'},
        {"disk", required_argument, NULL, 'd'},   {"depth", required_argument, NULL, 'q'},
        {"block", required_argument, NULL, 'b'},  {"requests", required_argument, NULL, 'n'},
        {"export", required_argument, NULL, 'e'}, {"timed", no_argument, NULL, 'T'},
        {"prefill", no_argument, NULL, 'p'},      {"json", no_argument, NULL, 'j'},
        {"help", no_argument, NULL, 'h'},         {0}};
    int option = 0, err = 0;

    while (!err && option != -1 && option != 'h' && option != '?')
        err =
            take_option(option = getopt_long(count, arguments, "h", options, NULL), &replay.error);
    if (!err && (option != -1 || optind + 1 != count || !replay.trace_path == !replay.workload)) {
        fputs(usage, option == 'h' ? stdout : stderr);
        return option == 'h' ? 0 : 2;
    }
    if (err || prepare(arguments[optind], &replay.error) < 0) {
        replay.exit_code = 2;
    } else {
        runtime_create(rack_host(), replay.checked->config.settings.memory, MOST_FIBERS);
        runtime_run(run, NULL);
    }
    if (replay.exit_code)
        log_info("%s", replay.error.text);
    return replay.exit_code;
}
