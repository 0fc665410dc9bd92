/* settings.h: the [daemon] section. */
#pragma once

#include "config/params.h"

#define DEFAULT_CONFIG_PATH "/etc/viola/viola.conf"

struct address {
    const char *text; /* "unix:PATH" or "tcp:HOST:PORT", interned, with the path absolute */
    const char *path; /* NULL for TCP */
    const char *host; /* NULL for all addresses */
    const char *port;
};

enum tls_mode {
    TLS_REQUIRE,
    TLS_ALLOW,
    TLS_OFF,
    TLS_UNSET, /* off, but not by choice, so only this host is served */
};

static inline bool tls_is_offered(enum tls_mode mode)
{
    return mode == TLS_REQUIRE || mode == TLS_ALLOW;
}

struct settings {
    const char *run_dir, *state_dir;
    uint64_t memory;
    struct address *addresses;
    size_t address_count;
    const char **layer_dirs;
    size_t layer_dir_count;
    enum tls_mode tls;
    const char *tls_dir, *tls_psk;
    bool tls_verify_peer;
    struct address metrics_address; /* its text is NULL if there is none */
    const char *on_event, *directory;
    bool statistics, metrics_public;
    /* Only targets for the table of keys. */
    const char *listen, *layer_dir, *metrics;
};

/* $VIOLA_CONFIG, or else DEFAULT_CONFIG_PATH. */
const char *default_config_path(void);

/* Whether it is `localhost` or a loopback address. NULL, which is every address, is not. */
bool host_is_loopback(const char *host);

int settings_parse(struct settings *settings, const struct section *section, struct error *error);
void settings_free(struct settings *settings);

/* The run-dir that a config names, even if it has mistakes elsewhere. */
const char *settings_find_run_dir(const char *config_path);

/* Interned. */
const char *control_socket_path(const char *run_dir);
