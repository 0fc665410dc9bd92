/*
 * access.c: who may read and write an export.
 *
 * If an export has `allow` lines, they alone decide. Otherwise a client gets the default access,
 * but no more than any other export of the same data gives it; see route.h.
 */
#include "export/access.h"

#include "base/text.h"

/* Over TCP a proxy can pass for a local user, so a daemon with TLS does not trust the user id. */
static bool counts_as_user(const struct settings *settings, const struct client *client)
{
    return client->peer.is_unix || (client->peer.has_user && !tls_is_offered(settings->tls));
}

static bool has_identity(const struct client *client, const char *kind, const char *name)
{
    const char *own = text_after(client->identity, kind);

    return own && strcmp(own, name) == 0;
}

static bool matches(const struct settings *settings, const struct rule *rule,
                    const struct client *client)
{
    switch (rule->kind) {
    case RULE_ANYONE:
        return true;
    case RULE_USER:
        return counts_as_user(settings, client) && client->peer.uid == rule->id;
    case RULE_GROUP:
        return peer_is_in_group(&client->peer, rule->id);
    case RULE_CERTIFICATE:
        return has_identity(client, "cert:", rule->name) ||
               (client->certificate && client->has_name(client->certificate, rule->name));
    case RULE_PSK:
        return has_identity(client, "psk:", rule->name);
    default:
        return rule_covers_address(rule, &client->peer.address);
    }
}

/* The access that the export gives by its own section, whatever its limits say. */
static struct verdict judge_alone(const struct checked_config *checked,
                                  const struct export_config *export, const struct client *client)
{
    const struct settings *settings = &checked->config.settings;
    struct verdict verdict = {ACCESS_NONE, export};

    if (!export->rules.count &&
        (*client->identity || (counts_as_user(settings, client) && peer_is_trusted(&client->peer))))
        verdict.access = ACCESS_WRITE;
    for (size_t i = 0; i < export->rules.count && verdict.access != ACCESS_WRITE; i++) {
        const struct rule *rule = &export->rules.items[i];
        enum access given = rule->is_read_only ? ACCESS_READ : ACCESS_WRITE;

        if (given > verdict.access && matches(settings, rule, client))
            verdict = (struct verdict){given, export, rule};
    }
    if (verdict.access == ACCESS_WRITE && export_is_read_only(checked, export))
        verdict.access = ACCESS_READ;
    return verdict;
}

struct verdict access_judge(const struct route *route, const struct served *volume,
                            const struct client *client)
{
    struct verdict verdict = judge_alone(route->checked, route->export, client);

    if (verdict.access == ACCESS_WRITE && volume && strchr(volume->name, '@'))
        verdict.access = ACCESS_READ;
    for (size_t i = 0; i < route->limit_count && verdict.access != ACCESS_NONE; i++) {
        if (!limit_covers(&route->limits[i], volume))
            continue;

        struct verdict limited = judge_alone(route->checked, route->limits[i].export, client);
        if (limited.access < verdict.access)
            verdict = limited;
        else if (!verdict.rule)
            verdict.rule = limited.rule;
    }
    return verdict;
}

struct verdict access_judge_export(const struct graph *graph, const struct export *export,
                                   const struct client *client)
{
    const struct export_config *config = export_config_now(graph, export);
    const struct viola_node *node = export->edge.node;
    struct served volume = {""};
    CLEANUP(route_close) struct route route = {0};

    if (!config)
        return (struct verdict){ACCESS_NONE, export->config};
    if (export->is_from_wildcard)
        volume = served_volume(viola_volume_name(node->volume.owner, node->name), node);
    route_open(&route, graph->checked, graph, config);

    struct verdict verdict = access_judge(&route, &volume, client);
    if (verdict.access == ACCESS_WRITE && export->edge.is_read_only)
        verdict.access = ACCESS_READ;
    return verdict;
}

struct error client_describe(const struct client *client)
{
    struct error place = client->peer.is_unix
                             ? format_line("uid %u on the server's host", client->peer.uid)
                             : format_line("%s", ip_format(&client->peer.address).text);

    return *client->identity ? format_line("%s at %s", client->identity, place.text) : place;
}

/* The WHO of an `allow` line that would admit the client. */
static struct error access_line_for(const struct settings *settings, const struct client *client)
{
    const char *colon = strchr(client->identity, ':');

    if (colon && colon[1]) {
        const char *quote = strchr(colon, '"') ? "'" : strpbrk(colon, " \t,#;'") ? "\"" : "";

        return format_line("%.*s:%s%s%s", (int)(colon - client->identity), client->identity, quote,
                           colon + 1, quote);
    }
    if (counts_as_user(settings, client))
        return format_line("user:%u", client->peer.uid);
    return format_line("%s", ip_format(&client->peer.address).text);
}

struct error access_explain(const struct graph *graph, const struct export *export,
                            const struct client *client)
{
    const struct settings *settings = &graph->checked->config.settings;
    struct verdict verdict = access_judge_export(graph, export, client);
    const struct export_config *config = export->config;
    struct error text;

    if (verdict.export->name != config->name)
        error_format(&text, "export '%s' serves the same data as export '%s', which refuses it",
                     export->name, verdict.export->name);
    else if (config->rules.count)
        error_format(&text, "no 'allow' line of export '%s' matches", export->name);
    else
        error_format(&text, "export '%s' has no 'allow' line, so it admits only %s", export->name,
                     tls_is_offered(settings->tls) && !client->peer.is_unix
                         ? "TCP clients with a certificate or key"
                         : "root and the daemon's own account");
    return format_line("%s; to admit it, add 'allow = %s' to [export %s] at %s:%u%s", text.text,
                       access_line_for(settings, client).text, config->name,
                       config->section->origin.file, config->section->origin.line,
                       config->rules.count ? "" : ", and a line for each other client");
}
