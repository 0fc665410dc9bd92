/*
 * lockout.c: refusing an upgrade from version 0.1.0 that would lock out a connected client.
 *
 * That version admits everyone to an export without `allow`, and lets all of them write. Its status
 * gives the number of clients of each export, and the kernel gives their TCP addresses. Neither
 * shows which client uses which export, or a client's TLS identity. So a client counts for every
 * export that it could be using.
 *
 * Only defaults are checked: an export that has `allow` or `single-writer` gets what it asks for.
 * The lines in a refusal are ones that 0.1.0 reads too.
 */
#include "daemon/daemon.h"

#include <unistd.h>

#include "base/text.h"
#include "export/access.h"
#include "graph/check/checked_config.h"
#include "graph/io/export.h"

/* So that the refusal fits into one line. */
#define MOST_ADDRESSES 12
#define ROOM_FOR_ADVICE 750

/* An export that has clients. A wildcard has one for each volume in use. */
struct use {
    const char *name, *node;
    const struct export_config *next, *running;
    size_t connections;
    size_t admitted; /* how many of the daemon's connections could be among those */
    bool is_read_only;
};

struct census {
    const struct checked_config *next;
    struct graph *graph;
    struct use *uses;
    size_t use_count;
    /* One peer for each TCP connection, and one more for all connections on Unix sockets. */
    struct peer *peers;
    size_t peer_count, unix_connections;
};

static const struct export_config *find_section(const struct checked_config *checked,
                                                const char *name)
{
    for (size_t i = 0; checked && i < checked->config.export_count; i++) {
        const struct export_config *export = &checked->config.exports[i];
        const char *rest = text_after(name, export->name);

        if (rest && *rest == (export->is_wildcard ? '/' : '\0'))
            return export;
    }
    return NULL;
}

/* The most access that 0.1.0 would give, whoever the client is by TLS or on a Unix socket. */
static enum access most_by(const struct rules *rules, const struct peer *peer)
{
    enum access most = rules->count ? ACCESS_NONE : ACCESS_WRITE;

    for (size_t i = 0; i < rules->count && most != ACCESS_WRITE; i++) {
        const struct rule *rule = &rules->items[i];
        bool is_for_accounts = rule->kind == RULE_USER || rule->kind == RULE_GROUP;

        if (rule->kind == RULE_RANGE ? rule_covers_address(rule, &peer->address)
                                     : peer->is_unix || !is_for_accounts)
            most = rule->is_read_only ? ACCESS_READ : ACCESS_WRITE;
    }
    return most;
}

/* Lines that the operator has just added say who the export's clients are. */
static enum access right_of(const struct use *use, const struct peer *peer)
{
    const struct export_config *section = use->running->rules.count ? use->running : use->next;
    enum access right = most_by(&section->rules, peer);

    return right == ACCESS_WRITE && use->is_read_only ? ACCESS_READ : right;
}

/* If an export admits no more connections than it has clients, all those connections are its
 * own. */
static bool may_use(const struct census *census, const struct use *use, const struct peer *peer)
{
    for (const struct use *other = census->uses; other < census->uses + census->use_count; other++)
        if (other != use && other->admitted <= other->connections && right_of(other, peer) &&
            use->admitted > use->connections)
            return false;
    return right_of(use, peer);
}

static size_t count_devices(const json_t *status, const json_t *name)
{
    size_t count = 0;

    json_for_each (device, json_object_get(status, "devices"))
        count += json_equal(json_object_get(device, "export"), name) &&
                 !json_object_get(device, "reason");
    return count;
}

/* Returns the number of connections. */
static size_t list_uses(struct census *census, const json_t *status,
                        const struct checked_config *running)
{
    size_t total = 0;

    json_for_each (entry, json_object_get(status, "exports")) {
        const char *name = json_member_text(entry, "name"), *node = json_member_text(entry, "on");
        const struct export_config *next = find_section(census->next, name);
        const struct export_config *before = find_section(running, name);
        size_t connections =
            subtract_or_zero(json_member_bits(entry, "clients"),
                             count_devices(status, json_object_get(entry, "name")));

        if (!connections || strstr(node, "/*"))
            continue;
        total += connections;
        if (next)
            *APPEND(census->uses, census->use_count) =
                (struct use){name,        node,
                             next,        before ? before : next,
                             connections, .is_read_only = json_member_is_true(entry, "read-only")};
    }
    return total;
}

static void take_census(struct census *census, const json_t *demands, const json_t *status,
                        const struct checked_config *running)
{
    const struct settings *settings = &(running ? running : census->next)->config.settings;
    size_t total = list_uses(census, status, running);

    census->peers = survey_tcp_clients(json_object_get(demands, "addresses"),
                                       settings->metrics_address.port, &census->peer_count);
    census->unix_connections = subtract_or_zero(total, census->peer_count);
    if (census->unix_connections)
        *APPEND(census->peers, census->peer_count) = (struct peer){-1,
                                                                   .is_unix = true,
                                                                   .is_this_host = true,
                                                                   .has_user = true,
                                                                   .uid = geteuid(),
                                                                   .gid = getegid()};
    for (struct use *use = census->uses; use < census->uses + census->use_count; use++)
        for (size_t i = 0; i < census->peer_count; i++)
            if (right_of(use, &census->peers[i]))
                use->admitted += census->peers[i].is_unix ? census->unix_connections : 1;
}

static bool demands_credentials(const struct settings *settings)
{
    return settings->tls == TLS_REQUIRE && (settings->tls_verify_peer || !settings->tls_dir);
}

static enum access access_after(const struct census *census, const struct use *use,
                                const struct peer *peer)
{
    struct client client = {*peer,
                            demands_credentials(&census->next->config.settings) ? "unknown" : ""};
    const struct export *export =
        census->graph ? graph_offer_export(census->graph, use->name) : NULL;
    struct served volume = {""};
    CLEANUP(route_close) struct route route = {0};

    if (export)
        return access_judge_export(census->graph, export, &client).access;
    if (use->next->is_wildcard)
        volume = served_volume(use->name + strlen(use->next->name) + 1, NULL);
    route_open(&route, census->next, NULL, use->next);

    return access_judge(&route, volume.name[0] ? &volume : NULL, &client).access;
}

static const char *name_of(const struct peer *peer)
{
    return text_intern(peer->is_unix ? "a client on a Unix socket"
                                     : ip_format(&peer->address).text);
}

/* The first `allow` line ends the default, so every client of the section needs a line. */
static struct error list_allow_lines(const struct census *census,
                                     const struct export_config *section)
{
    json_auto_t *lines = json_object();
    struct error text = {""};
    bool has_unix = false;

    for (const struct use *use = census->uses; use < census->uses + census->use_count; use++)
        for (const struct peer *peer = census->peers; peer < census->peers + census->peer_count;
             peer++) {
            if (use->next != section || !may_use(census, use, peer))
                continue;
            has_unix |= peer->is_unix;
            if (!peer->is_unix)
                json_object_set_new(lines, name_of(peer), json_true());
        }
    if (json_object_size(lines) > MOST_ADDRESSES) {
        json_object_clear(lines);
        json_object_set_new(lines, "0.0.0.0/0", json_true());
        json_object_set_new(lines, "::/0", json_true());
    }
    if (has_unix) {
        json_object_set_new(lines, "user:0", json_true());
        json_object_set_new(lines, format_line("user:%u", geteuid()).text, json_true());
    }
    json_for_each_member (who, unused, lines)
        error_format(&text, "%s%s'allow = %s'", text.text, *text.text ? ", " : "", who);
    return text;
}

static const struct peer *find_locked_out(const struct census *census, const struct use *use)
{
    for (size_t i = 0; !use->next->rules.count && i < census->peer_count; i++) {
        const struct peer *peer = &census->peers[i];

        if (may_use(census, use, peer) && access_after(census, use, peer) < right_of(use, peer))
            return peer;
    }
    return NULL;
}

/* A client that the config shuts out or makes read-only cannot compete for the right to write. */
static bool may_write(const struct census *census, const struct use *use, const struct peer *peer)
{
    return right_of(use, peer) == ACCESS_WRITE &&
           most_by(&use->next->rules, peer) == ACCESS_WRITE && may_use(census, use, peer);
}

static bool shares(const struct census *census, const struct export_config *section,
                   const char *node)
{
    return sharing_of(&census->next->config, section, node) == SHARING_ALL_WRITE;
}

static bool are_one_host(const struct peer *a, const struct peer *b)
{
    return a->is_this_host ? b->is_this_host : ip_equal(&a->address, &b->address);
}

/* False if the operator has just made the export stricter, since the upgrade does not cause
 * that. */
static bool keeps_its_key(const struct use *use)
{
    return use->next->sharing == use->running->sharing || use->next->sharing == SHARING_ALL_WRITE;
}

/* Another host that may be writing the node of `use` beside `peer`. In 0.1.0, `single-writer = yes`
 * keeps other hosts from its own export only. */
static const char *find_rival(const struct census *census, const struct use *use,
                              const struct peer *peer)
{
    const struct export_config *device = sharing_find_device(&census->next->config, use->node);
    bool is_alone = use->running->sharing == SHARING_OTHERS_REFUSED;

    if (device && !peer->is_this_host && !(is_alone && device == use->next))
        return "the server's own device";
    for (const struct use *other = census->uses; other < census->uses + census->use_count;
         other++) {
        if (strcmp(other->node, use->node) != 0 || !keeps_its_key(other) ||
            (other == use && (is_alone || use->connections < 2)))
            continue;
        for (size_t i = 0; i < census->peer_count; i++)
            if (!are_one_host(peer, &census->peers[i]) &&
                may_write(census, other, &census->peers[i]))
                return name_of(&census->peers[i]);
    }
    return NULL;
}

/* Advice that does not fit is given at the next attempt. */
static void advise(struct error *advice, struct error more)
{
    if (!*advice->text || strlen(advice->text) + strlen(more.text) <= ROOM_FOR_ADVICE)
        error_format(advice, "%s%s%s", advice->text, *advice->text ? "; " : "", more.text);
}

static void check_access(const struct census *census, const struct export_config *section,
                         struct error *advice)
{
    for (const struct use *use = census->uses; use < census->uses + census->use_count; use++) {
        const struct peer *peer = use->next == section ? find_locked_out(census, use) : NULL;

        if (!peer)
            continue;
        advise(advice,
               format_line("%s would lose %s export '%s', so add %s to [export %s]", name_of(peer),
                           access_after(census, use, peer) ? "the right to write to" : "access to",
                           use->name, list_allow_lines(census, section).text, section->name));
        return;
    }
}

/* A device's export needs the line too, though the device is not among the connections. */
static bool needs_sharing(const struct census *census, const struct export_config *section,
                          const struct use *use)
{
    return (section == use->next ||
            (section->device &&
             section == sharing_find_device(&census->next->config, use->node))) &&
           keeps_its_key(use) && !shares(census, section, use->node);
}

static void check_writers_of(const struct census *census, const struct export_config *section,
                             struct error *advice)
{
    for (const struct use *use = census->uses; use < census->uses + census->use_count; use++) {
        for (size_t i = 0; needs_sharing(census, section, use) && i < census->peer_count; i++) {
            const struct peer *peer = &census->peers[i];
            const char *rival = may_write(census, use, peer) ? find_rival(census, use, peer) : NULL;

            if (!rival)
                continue;
            advise(advice, format_line("%s and %s could no longer both write to export '%s', so %s "
                                       "'single-writer = no' %s [export %s]",
                                       name_of(peer), rival, use->name,
                                       section->sharing ? "change its line to" : "add",
                                       section->sharing ? "in" : "to", section->name));
            return;
        }
    }
}

static struct error list_advice(const struct census *census)
{
    const struct config *config = &census->next->config;
    struct error advice = {""};

    for (size_t i = 0; i < config->export_count; i++)
        check_access(census, &config->exports[i], &advice);
    if (*advice.text && config->settings.tls == TLS_REQUIRE &&
        !demands_credentials(&config->settings))
        error_format(&advice,
                     "%s (or, if all clients have a certificate or key, 'tls-verify-peer = yes' "
                     "to [daemon])",
                     advice.text);
    for (size_t i = 0; i < config->export_count; i++)
        check_writers_of(census, &config->exports[i], &advice);
    return advice;
}

int lockout_check(const json_t *demands, const struct checked_config *next, struct graph *graph,
                  struct error *error)
{
    const struct settings *settings = &next->config.settings;
    bool is_in_cluster = json_object_get(demands, "shared");

    /* `--force` empties the list of exports in use. In a cluster the list is always empty. */
    if (json_member_is_true(demands, DEMAND_SAME_DEFAULTS) ||
        (!is_in_cluster && !json_array_size(json_object_get(demands, "exports"))))
        return 0;

    json_auto_t *status = survey_ask_status(settings->run_dir, error);
    if (!status)
        return -EIO;

    struct checked_config *running = resume_load(settings->run_dir);
    struct census census = {next, graph};
    take_census(&census, demands, status, running);

    /* A config that newly requires TLS ends all plain connections on purpose. */
    bool ends_all =
        running && !tls_is_offered(running->config.settings.tls) && settings->tls == TLS_REQUIRE;
    struct error advice = ends_all ? (struct error){""} : list_advice(&census);
    free(census.uses);
    free(census.peers);
    checked_config_free(running);
    if (!*advice.text)
        return 0;
    return FAIL(
        error, EBUSY,
        "the new defaults could lock out a connected client: %s. The running version does "
        "not tell which client uses which export, so some of these lines may not be needed%s",
        advice.text, is_in_cluster ? "" : "; --force goes ahead anyway");
}
