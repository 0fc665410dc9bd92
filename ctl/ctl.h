/* ctl.h: what the parts of violactl share. */
#pragma once

#include "control/control.h"

struct invocation {
    const char *config_path, *key_file;
    bool wants_json, is_forced, is_dry_run;
    const char *verb;
    char **arguments;
    size_t argument_count;
};

/* Each verb fills in a reply of the kind that the daemon sends. */
void run_check(const struct invocation *invocation, json_t *reply);
void run_init(const struct invocation *invocation, json_t *reply);
void run_layers(const struct invocation *invocation, json_t *reply);
void run_in_daemon(const struct invocation *invocation, json_t *reply);
void run_restart(const struct invocation *invocation, json_t *reply);
void run_layer_verb(const struct invocation *invocation, json_t *reply);
void run_wait(const struct invocation *invocation, json_t *reply);
void run_scan(const struct invocation *invocation, json_t *reply);

/* Reads a passphrase, and puts it into the request. */
int add_secret(json_t *request, const char *prompt, struct error *error);

bool some_layer_has_verb(const struct invocation *invocation);
bool daemon_is_running(const struct invocation *invocation);

/* Each prints a reply's result for people. */
void print_graph(const json_t *result);
void print_config(const json_t *result);
void print_device(const json_t *result);
void print_rows(const json_t *result);
void print_scan(const json_t *result);

/* On standard error, over the last one. NULL clears the line. */
void print_progress(const json_t *job);
void print_layers(const json_t *result);
