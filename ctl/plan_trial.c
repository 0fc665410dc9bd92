/*
 * plan_trial.c: learns a layout's capacity from the layers themselves.
 *
 * The layout is formatted on sparse RAM disks of the real disks' sizes. No file is written, so the
 * host keeps neither notes nor shared files.
 */
#include <sys/mman.h>

#include "base/text.h"
#include "control/describe.h"
#include "graph/change/graph_life.h"
#include "graph/change/node_life.h"
#include "linux/handover.h"
#include "linux/linux.h"
#include "plan.h"

struct trial {
    struct checked_config *checked;
    uint64_t usable;
    struct error error;
    int err;
};

static int map_private(struct shared_file *shared, struct error *error)
{
    if (!shared->size)
        return -ENOENT;
    shared->memory = map_lazily(shared->size);
    return shared->memory ? 0 : fail_errno(error, "cannot map memory");
}

static void unmap_private(struct shared_file *shared, bool removes)
{
    munmap(shared->memory, shared->size);
    shared->memory = NULL;
}

static char *load_no_note(const char *name)
{
    return NULL;
}

static int save_no_note(const char *name, const char *text, struct error *error)
{
    return 0;
}

static void create_runtime_once(uint64_t memory)
{
    static struct host forgetful;

    if (host == &forgetful)
        return;
    linux_runtime_create(memory, "", "");
    forgetful = *host;
    forgetful.map_shared = map_private;
    forgetful.unmap_shared = unmap_private;
    forgetful.load_note = load_no_note;
    forgetful.save_note = save_no_note;
    host = &forgetful;
}

static void keep_quiet(void *unused, const char *line)
{
}

static bool is_never_wanted(const char *name)
{
    return false;
}

static int measure(const struct graph *graph, struct viola_node *top, struct trial *trial)
{
    node_open_with_children(top);
    if (!node_is_open(top))
        return FAIL(&trial->error, EIO, "%s: %s", top->name, top->reason.text);

    json_t *status = describe_graph(graph, top);
    json_for_each (node, json_object_get(status, "nodes"))
        if (strcmp(json_member_text(node, "name"), top->name) == 0)
            trial->usable = json_member_bits(node, json_object_get(node, "free") ? "free" : "size");
    json_decref(status);
    return 0;
}

static void run_trial(void *argument)
{
    struct trial *trial = argument;
    const struct document *document = &trial->checked->config.document;
    const char *top = document->sections[document->section_count - 1].name;
    struct graph graph = {.print = keep_quiet};

    trial->err = graph_initialize(&graph, trial->checked, &trial->error);
    if (!trial->err)
        trial->err = measure(&graph, graph_find_node(&graph, top), trial);
    graph_close(&graph, &(struct error){""});
    graph_free(&graph);
    ram_prune(is_never_wanted);
}

int trial_measure(const char *config, uint64_t *usable, struct error *error)
{
    struct document document = {0};
    struct trial trial = {0};

    *APPEND(document.sources, document.source_count) =
        (struct source){"the plan", "/", must_strdup(config)};

    int err = checked_config_build(&document, &trial.checked, error);
    if (err)
        return err;
    create_runtime_once(trial.checked->config.settings.memory);
    runtime_run(run_trial, &trial);
    *usable = trial.usable;
    return trial.err ? FAIL(error, ENOSPC, "these disks cannot be used so: %s", trial.error.text)
                     : 0;
}
