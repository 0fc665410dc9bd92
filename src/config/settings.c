/* settings.c: the daemon's folders, memory, addresses and TLS. */
#include "config/settings.h"

#include <string.h>
#include <strings.h>
#include <sys/un.h>

#include "base/fs.h"
#include "base/socket.h"
#include "base/text.h"
#include "base/units.h"

#define LONGEST_SOCKET_PATH (sizeof(((struct sockaddr_un *)0)->sun_path) - 1)

static const struct viola_param *const keys = VIOLA_PARAMS(
    VIOLA_TEXT(struct settings, listen, "unix:PATH or tcp:HOST:PORT", .flags = PARAM_REPEATS),
    VIOLA_PATH(struct settings, run_dir, "sockets and per-boot state", .fallback = "/run/viola"),
    VIOLA_PATH(struct settings, state_dir, "persistent state", .fallback = "/var/lib/viola"),
    VIOLA_PATH(struct settings, layer_dir, "a folder of plugins", .flags = PARAM_REPEATS),
    VIOLA_SIZE(struct settings, memory, "the most that the daemon uses", .fallback = "256M",
               .minimum = 8 * MIB, .maximum = MIB * MIB),
    VIOLA_CHOICE(struct settings, tls, "whether clients use TLS", .choices = "require|allow|off"),
    VIOLA_PATH(struct settings, tls_dir, "the folder of certificates"),
    VIOLA_PATH(struct settings, tls_psk, "the file of pre-shared keys", .flags = VIOLA_KEY_FILE),
    VIOLA_BOOL(struct settings, tls_verify_peer, "clients must show a certificate"),
    VIOLA_TEXT(struct settings, metrics, "HOST:PORT for Prometheus"),
    VIOLA_BOOL(struct settings, metrics_public, "anyone who can connect may read the metrics"),
    VIOLA_TEXT(struct settings, on_event, "a command that is run for each event"),
    VIOLA_BOOL(struct settings, statistics, "whether requests are timed", .fallback = "yes"));

const char *default_config_path(void)
{
    const char *path = getenv("VIOLA_CONFIG");

    return path && *path ? path : DEFAULT_CONFIG_PATH;
}

const char *control_socket_path(const char *run_dir)
{
    return text_intern_and_free(path_from(run_dir, "control.sock"));
}

static int parse_unix(struct address *address, const char *path, const char *directory,
                      struct error *error)
{
    if (!*path)
        return FAIL(error, EINVAL, "'unix:' lacks its path");
    address->path = text_intern_and_free(path_from(directory, path));
    address->text = text_intern_and_free(must_format("unix:%s", address->path));
    if (strlen(address->path) > LONGEST_SOCKET_PATH)
        return FAIL(error, EINVAL, "the socket path is over the limit of %zu bytes: %s",
                    LONGEST_SOCKET_PATH, address->path);
    return 0;
}

static int parse_tcp(struct address *address, const char *text, struct error *error)
{
    const char *colon = strrchr(text, ':');
    uint64_t port;

    if (!colon || parse_number(colon + 1, &port, error) < 0 || port < 1 || port > 65535)
        return FAIL(error, EINVAL,
                    "'tcp:%.80s' needs a port from 1 to 65535, as in tcp:[::1]:10809", text);

    int length = (int)(colon - text);
    int brackets = length > 2 && text[0] == '[' && colon[-1] == ']';
    if (!length)
        return FAIL(error, EINVAL, "'tcp:%.80s' lacks its host; '*' means every address", text);
    if (length > 1 || *text != '*')
        address->host =
            text_intern_and_free(must_format("%.*s", length - 2 * brackets, text + brackets));
    address->port = text_intern_and_free(must_format("%u", (unsigned)port));
    address->text = text_intern_and_free(must_format("tcp:%.*s:%s", length, text, address->port));
    return 0;
}

bool host_is_loopback(const char *host)
{
    struct ip_address address;

    return host && (strcasecmp(host, "localhost") == 0 ||
                    (ip_parse(host, &address) && ip_is_loopback(&address)));
}

static int add_address(struct settings *settings, const char *text, const char *directory,
                       struct error *error)
{
    struct address address = {0};
    int err;

    if (strncasecmp(text, "unix:", 5) == 0)
        err = parse_unix(&address, text + 5, directory, error);
    else if (strncasecmp(text, "tcp:", 4) == 0)
        err = parse_tcp(&address, text + 4, error);
    else
        err = FAIL(error, EINVAL, "'%.80s' is neither unix:PATH nor tcp:HOST:PORT", text);
    if (err)
        return err;

    if (address.path == control_socket_path(settings->run_dir))
        return FAIL(error, EINVAL, "%s is the control socket; choose another name", address.path);
    if (!address.path && !host_is_loopback(address.host) && settings->tls == TLS_UNSET)
        return FAIL(error, EINVAL,
                    "%s is not loopback, so it needs TLS; set 'tls-dir' or 'tls-psk', or "
                    "'tls = off' to serve plain text",
                    address.text);
    for (size_t i = 0; i < settings->address_count; i++)
        if (settings->addresses[i].text == address.text)
            return FAIL(error, EINVAL, "%s is repeated", address.text);
    *APPEND(settings->addresses, settings->address_count) = address;
    return 0;
}

static int settle_tls(struct settings *settings, const struct section *section, struct error *error)
{
    const struct entry *mode = section_find(section, "tls");
    bool has_credentials = settings->tls_dir || settings->tls_psk;

    if (!mode)
        settings->tls = has_credentials ? TLS_REQUIRE : TLS_UNSET;
    else if (settings->tls != TLS_OFF && !has_credentials)
        return FAIL_AT(error, mode->origin, "'tls = %s' needs 'tls-dir' or 'tls-psk'", mode->value);
    if (settings->tls_verify_peer && !settings->tls_dir)
        return FAIL_AT(error, section_find(section, "tls-verify-peer")->origin,
                       "'tls-verify-peer' needs 'tls-dir'");
    return 0;
}

static int settle_monitoring(struct settings *settings, const struct section *section,
                             struct error *error)
{
    const char *metrics = settings->metrics;
    char words[CONFIG_MAX_LINE_BYTES + 2];

    settings->directory = section->directory;
    if (metrics && parse_tcp(&settings->metrics_address,
                             metrics + (strncasecmp(metrics, "tcp:", 4) == 0 ? 4 : 0), error) < 0)
        return FAIL_AT(error, section_find(section, "metrics")->origin,
                       "metrics: '%.80s' is not HOST:PORT, as in localhost:9809", metrics);
    if (metrics && !settings->metrics_public && !host_is_loopback(settings->metrics_address.host))
        return FAIL_AT(error, section_find(section, "metrics")->origin,
                       "metrics: %.80s is not loopback, so anyone could read the names, sizes and "
                       "load of all volumes; write localhost:%s, or set 'metrics-public = yes' if "
                       "this is meant",
                       metrics, settings->metrics_address.port);
    if (settings->on_event && !text_split_words(settings->on_event, words))
        return FAIL_AT(error, section_find(section, "on-event")->origin,
                       "on-event: the command is empty, or lacks a closing quote");
    return 0;
}

int settings_parse(struct settings *settings, const struct section *section, struct error *error)
{
    int err = params_check_keys(section, keys, NULL, error);

    if (!err)
        err = params_fill(section, keys, settings, error);
    if (!err)
        err = settle_tls(settings, section, error);
    if (!err)
        err = settle_monitoring(settings, section, error);
    if (err)
        return err;

    const struct entry *run_dir = section_find(section, "run-dir");
    if (run_dir && strlen(control_socket_path(settings->run_dir)) > LONGEST_SOCKET_PATH)
        return FAIL_AT(error, run_dir->origin,
                       "run-dir is too long: a socket's path is limited to %zu bytes",
                       LONGEST_SOCKET_PATH);

    for (size_t i = 0; i < section->entry_count; i++) {
        const struct entry *entry = &section->entries[i];
        struct value value = {0};

        if (strcmp(entry->key, "listen") == 0) {
            err = add_address(settings, entry->value, section->directory, error);
        } else if (strcmp(entry->key, "layer-dir") == 0) {
            err = param_parse(params_find(keys, entry->key), entry->value, section->directory,
                              &value, error);
            *APPEND(settings->layer_dirs, settings->layer_dir_count) = value.text;
        }
        if (err)
            return FAIL_AT(error, entry->origin, "%s: %s", entry->key, error->text);
    }
    if (!settings->address_count)
        return add_address(settings, "unix:nbd.sock", settings->run_dir, error);
    return 0;
}

void settings_free(struct settings *settings)
{
    free(settings->addresses);
    free(settings->layer_dirs);
}

const char *settings_find_run_dir(const char *config_path)
{
    const char *run_dir = params_find(keys, "run-dir")->fallback;
    CLEANUP(document_free) struct document document = {0};
    struct error ignored;

    document_read(&document, config_path, &ignored);
    document_parse(&document, &ignored);

    const struct section *section = document_daemon_section(&document);
    const struct entry *entry = section_find(section, "run-dir");
    if (entry)
        run_dir = text_intern_and_free(path_from(section->directory, entry->value));
    return run_dir;
}
