/* verbs.c: the verbs that violactl knows itself. */
#include "ctl.h"

const struct verb verbs[] = {
    {"plan", "--disks DISK... [OPTION...]",
     "print a config for your needs, or --add or --remove a disk", 0, 0,
     TAKES(DISKS) | TAKES(SURVIVE) | TAKES(ENCRYPT) | TAKES(SNAPSHOTS) | TAKES(CHECKSUMS) |
         TAKES(NO_CHECKSUMS) | TAKES(VOLUME) | TAKES(FAST) | TAKES(WORKLOAD) | TAKES(NAME) |
         TAKES(COMPRESS) | TAKES(LAYOUT) | TAKES(ADD) | TAKES(REMOVE) | TAKES(MIGRATE),
     run_plan, print_plan},
    {"check", "", "validate the config and draw its graph", 0, 0, 0, run_check, print_graph},
    {"init", "[--force NODE...]", "create and format what the config names and is blank", 0,
     SIZE_MAX, TAKES(FORCE), run_init},
    {"apply", "[--dry-run] [--force]", "move the running graph to the config", 0, 0,
     TAKES(DRY_RUN) | TAKES(FORCE), run_in_daemon},
    {"restart", "[--force]", "replace the running program and plugins", 0, 0, TAKES(FORCE),
     run_restart},
    {"status", "[NODE]", "show the running graph, and what is wrong with it", 0, 1, 0, run_status,
     print_graph},
    {"health", "", "exit 0 (well), 1 (degraded or nearly full) or 2 (down)", 0, 0, 0, run_health,
     print_health},
    {"access", "[EXPORT]", "show who can read and write each export, and by which line", 0, 1, 0,
     run_in_daemon, print_access},
    {"events", "[--follow]", "list failures, rebuilds and changes", 0, 0, TAKES(FOLLOW), run_events,
     print_events},
    {"top", "[OPTION...]", "show live rates, queue depth and latency for each node", 0, 0,
     TAKES(INTERVAL) | TAKES(COUNT), run_top, print_top},
    {"graph", "", "print the graph for Graphviz, with health and sizes", 0, 0, 0,
     describe_graph_anyhow, print_dot},
    {"config", "", "print the nodes and exports of the running config", 0, 0, 0, run_in_daemon,
     print_config},
    {"wait", "NODE", "wait until the node's jobs have ended", 1, 1, 0, run_wait},
    {"accept", "NODE [MEMBER]", "open a node whose disks are in question, or take a member in", 1,
     2, 0, run_in_daemon},
    {"unlock", "[--force] NODE", "unlock all beneath a node, with a passphrase from standard input",
     1, 1, TAKES(FORCE), run_in_daemon},
    {"attach", "URI... [DEVICE]", "bind an export to /dev/nbdN", 1, 17, 0, run_in_daemon,
     print_device},
    {"detach", "[--force] DEVICE", "unbind a device", 1, 1, TAKES(FORCE), run_in_daemon},
    {"wait-unused", "[TIME]", "wait up to 60 s, or TIME, until no device is in use", 0, 1, 0,
     run_in_daemon},
    {"handover", "NODE HOST", "move a node's hierarchy to another host of the cluster", 2, 2, 0,
     run_in_daemon},
    {"unfence", "EXPORT", "forget which cluster's epoch an export has seen", 1, 1, 0,
     run_in_daemon},
    {"release-writer", "EXPORT", "free an export whose writing host is dead", 1, 1, 0,
     run_in_daemon},
    {"scan", "[--key-file F] DISK...", "print the config that the labels describe", 1, SIZE_MAX,
     TAKES(KEY_FILE), run_scan, print_scan},
    {"wipe", "DISK", "erase a former member's labels, so that it is blank", 1, 1, 0, run_wipe},
    {"layers", "[TYPE]", "list the layers, or one layer's keys and verbs", 0, 1, 0, run_layers,
     print_layers},
    {"new-layer", "NAME", "write a project for a layer of your own into ./NAME", 1, 1, 0,
     run_new_layer},
    {"help", "[VERB]", "explain a verb", 0, 1, 0, run_help, print_help},
    {0},
};

const struct verb *verb_named(const char *name)
{
    for (const struct verb *verb = verbs; verb->name; verb++)
        if (strcmp(verb->name, name) == 0)
            return verb;
    return NULL;
}
