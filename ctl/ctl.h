/* ctl.h: what the parts of violactl share. */
#pragma once

#include <string.h>

#include "control/control.h"

/* Beyond --config, --json, --help and --version, which every verb takes. */
enum option_id {
    OPTION_FORCE,
    OPTION_DRY_RUN,
    OPTION_KEY_FILE,
    OPTION_FOLLOW,
    OPTION_INTERVAL,
    OPTION_COUNT,
    OPTION_DISKS,
    OPTION_SURVIVE,
    OPTION_ENCRYPT,
    OPTION_SNAPSHOTS,
    OPTION_CHECKSUMS,
    OPTION_NO_CHECKSUMS,
    OPTION_VOLUME,
    OPTION_FAST,
    OPTION_WORKLOAD,
    OPTION_COMPRESS,
    OPTION_LAYOUT,
    OPTION_NAME,
    OPTION_ADD,
    OPTION_REMOVE,
    OPTION_MIGRATE,
    OPTION_IDS,
};

#define TAKES(option) (1u << OPTION_##option)

struct option_info {
    const char *name, *value, *help; /* `value` is NULL if it takes none */
};

extern const struct option_info option_infos[OPTION_IDS];

struct words {
    char **items;
    size_t count;
};

struct invocation {
    const char *config_path;
    bool wants_json, wants_help, wants_version;
    const char *verb;
    char **arguments;
    size_t argument_count;
    struct words options[OPTION_IDS]; /* a value, or the option itself, for each use */
};

static inline bool has_option(const struct invocation *invocation, enum option_id id)
{
    return invocation->options[id].count;
}

/* The option's last value, or NULL. */
static inline const char *option_value(const struct invocation *invocation, enum option_id id)
{
    const struct words *values = &invocation->options[id];

    return values->count ? values->items[values->count - 1] : NULL;
}

/* Fills in a reply of the kind that the daemon sends. */
typedef void verb_runner(const struct invocation *invocation, json_t *reply);

/* Prints a reply's result for people. */
typedef void result_printer(const json_t *result);

struct verb {
    const char *name, *usage, *help;
    size_t least_arguments, most_arguments;
    unsigned options;
    verb_runner *run;
    result_printer *print;
};

/* verbs.c. The table ends with a verb that has no name. */
extern const struct verb verbs[];
const struct verb *verb_named(const char *name);

/* arguments.c. Fills in as much of the invocation as it can, even on failure. */
int arguments_parse(struct invocation *invocation, int count, char **words, struct error *error);
void arguments_free(struct invocation *invocation);

/* help.c */
verb_runner run_help;

/* Lists violactl's own verbs, and the verbs of all layers. */
json_t *list_verbs(const struct invocation *invocation);

/* Fails with -EINVAL if the name looks like a typo of a verb in `all`, and otherwise with
 * -ENOENT. */
int check_verb(const json_t *all, const char *name, struct error *error);
result_printer print_help;

/* complete.c: prints what the last of the words could be. */
void complete(int count, char **words);

/* local.c */
verb_runner run_check, run_layers;

/* NULL, and a failure in the reply, if the config has a mistake. */
struct checked_config *load_config(const struct invocation *invocation, json_t *reply);

/* What `violactl layers` lists. */
json_t *load_layers(const struct invocation *invocation);

/* remote.c */
verb_runner run_in_daemon, run_restart, run_layer_verb, run_wait, run_health, run_events;
bool daemon_is_running(const struct invocation *invocation);

/* As `status`, or as `check` if no daemon runs. */
void describe_graph_anyhow(const struct invocation *invocation, json_t *reply);

/* confirm.c: asks on a terminal, and returns whether the answer is yes. True without a terminal. */
bool confirm(const char *question);

/* secret.c: reads a passphrase, and puts it into the request. */
int add_secret(json_t *request, const char *prompt, struct error *error);

/* Each of these verbs has a file of its own. */
verb_runner run_init, run_scan, run_wipe, run_plan, run_top, run_new_layer;
result_printer print_scan, print_plan, print_top, print_dot, print_access;

/* tree.c */
verb_runner run_status;
result_printer print_graph;

/* The names of the children of a node or export from `status`. */
json_t *children_of(const json_t *item);

/* print.c */
result_printer print_config, print_device, print_rows, print_layers, print_problems, print_health,
    print_event, print_events;
void print_escaped(const char *before, const char *text);
void print_value(const json_t *value);
void print_keys_table(const json_t *table);
double fraction_done(const json_t *job);

/* Padded to `width`, and in colour on a terminal. */
void print_state(const char *state, int width);

/* For a verb that keeps running: prints the reply's result now, as one line if it is JSON, and
 * removes the result from the reply. */
void print_interim(const struct invocation *invocation, json_t *reply, result_printer *print);

/* Prints a progress line on standard error, over the previous line. NULL clears the line. */
void print_progress(const json_t *job);

static inline bool is_volume(const json_t *item)
{
    return json_object_get(item, "type") && strchr(json_member_text(item, "name"), '/');
}
