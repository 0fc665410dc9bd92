/* cluster.c: how to reach etcd, and which lines of a config go there. */
#include "config/cluster.h"

#include <string.h>
#include <viola/runtime.h>

#include "base/fs.h"
#include "base/key_file.h"
#include "base/text.h"
#include "config/settings.h"

static const struct viola_param *const keys = VIOLA_PARAMS(
    VIOLA_TEXT(struct cluster_settings, etcd, "the members' URLs", .flags = VIOLA_REQUIRED),
    VIOLA_TEXT(struct cluster_settings, host, "this daemon's name in the cluster"),
    VIOLA_DURATION(struct cluster_settings, lease, "how long a silent owner keeps its disks",
                   .fallback = "10s", .minimum = 2 * VIOLA_SECOND, .maximum = 600 * VIOLA_SECOND),
    VIOLA_PATH(struct cluster_settings, tls_dir, "the folder of certificates for etcd"),
    VIOLA_BOOL(struct cluster_settings, allow_http, "permits plain http to etcd beyond loopback"),
    VIOLA_TEXT(struct cluster_settings, fence_command, "for sinks that cannot fence"));

/* Takes HOST:PORT or [ADDRESS]:PORT. */
static bool is_on_loopback(const char *authority)
{
    bool has_brackets = *authority == '[';
    const char *start = authority + has_brackets;
    AUTO_FREE char *host =
        must_format("%.*s", (int)strcspn(start, has_brackets ? "]" : ":"), start);

    return host_is_loopback(host);
}

static int add_endpoint(struct cluster_settings *cluster, char *url, struct error *error)
{
    const char *plain = text_after(url, "http://"), *secure = text_after(url, "https://");
    const char *authority = plain ? plain : secure;

    if (url[strlen(url) - 1] == '/')
        url[strlen(url) - 1] = '\0';
    if (strchr(url, '@'))
        return FAIL(error, EINVAL,
                    "a URL takes no user or password; put a client certificate in 'tls-dir'");
    if (!authority || !*authority || strpbrk(authority, "/?#"))
        return FAIL(error, EINVAL, "'%.80s' is neither http://HOST:PORT nor https://HOST:PORT",
                    url);
    if (plain && cluster->tls_dir)
        return FAIL(error, EINVAL, "%.80s would not use 'tls-dir'; write https://", url);
    if (plain && !cluster->allow_http && !is_on_loopback(plain))
        return FAIL(error, EINVAL,
                    "%.80s is not loopback, and whoever can write to etcd runs commands on every "
                    "host; write https:// and set 'tls-dir', or set 'allow-http = yes' if the "
                    "network is trusted",
                    url);
    if (cluster->endpoint_count == MOST_ENDPOINTS)
        return FAIL(error, EINVAL, "the list is over the limit of %d members", MOST_ENDPOINTS);
    cluster->endpoints[cluster->endpoint_count++] = text_intern(url);
    return 0;
}

static int parse_endpoints(struct cluster_settings *cluster, struct error *error)
{
    AUTO_FREE char *list = must_strdup(cluster->etcd);
    char *rest = list;
    int err = 0;

    for (char *url; !err && (url = strtok_r(rest, " \t,", &rest));)
        err = add_endpoint(cluster, url, error);
    return err || cluster->endpoint_count ? err : FAIL(error, EINVAL, "the list is empty");
}

static int check_client_key(const char *tls_dir, struct error *error)
{
    AUTO_FREE char *path = path_from(tls_dir, "client-key.pem");

    return key_file_check_tls(path, error);
}

int cluster_parse(struct cluster_settings *cluster, const struct section *section,
                  struct error *error)
{
    char own_name[CONFIG_MAX_NAME + 1] = "";

    if (cluster->name)
        return FAIL_AT(error, section->origin, "a daemon is in one cluster, and '%s' comes first",
                       cluster->name);

    int err = params_check_keys(section, keys, NULL, error);
    if (!err)
        err = params_fill(section, keys, cluster, error);
    if (err)
        return err;
    cluster->name = section->name;
    if (parse_endpoints(cluster, error) < 0)
        return FAIL_AT(error, section_find(section, "etcd")->origin, "etcd: %s", error->text);
    if (cluster->tls_dir && check_client_key(cluster->tls_dir, error) < 0)
        return FAIL_AT(error, section_find(section, "tls-dir")->origin, "tls-dir: %s", error->text);
    if (cluster->lease % VIOLA_SECOND)
        return FAIL_AT(error, section_find(section, "lease")->origin,
                       "lease: etcd counts in whole seconds");

    const struct entry *host = section_find(section, "host");
    if (!host && gethostname(own_name, sizeof(own_name)) == 0)
        cluster->host = text_intern(own_name);
    if (!cluster->host || !is_valid_name(cluster->host))
        return FAIL_AT(error, host ? host->origin : section->origin,
                       "'host' needs a name of 1 to %d letters, digits, '_', '.' or '-'",
                       CONFIG_MAX_NAME);
    return 0;
}

bool section_is_local(const struct section *section)
{
    return strcmp(section->type, "daemon") == 0 || strcmp(section->type, "cluster") == 0;
}

static char *keep_lines(const struct document *document, const struct source *source, bool is_local,
                        const struct section **next)
{
    const struct section *end = document->sections + document->section_count;
    char *kept = must_calloc(1, strlen(source->text) + 2), *to = kept;
    bool keeps = !is_local;
    unsigned line = 0;

    for (const char *at = source->text; *at;) {
        size_t length = strcspn(at, "\r\n");

        line++;
        if (*next < end && (*next)->origin.file == source->path && (*next)->origin.line == line &&
            memchr(at, '[', length))
            keeps = section_is_local((*next)++) == is_local;
        to = mempcpy(to, at, keeps ? length : 0);
        *to++ = '\n';
        at += length;
        at += text_after(at, "\r\n") ? 2 : *at != '\0';
    }
    return kept;
}

json_t *document_save_part(const struct document *document, bool is_local)
{
    const struct section *next = document->sections;
    json_t *sources = json_array();

    for (size_t i = 0; i < document->source_count; i++) {
        struct source part = document->sources[i];

        part.text = keep_lines(document, &document->sources[i], is_local, &next);
        if (part.text[strspn(part.text, "\n")])
            json_array_append_new(sources, source_save(&part));
        free(part.text);
    }
    return sources;
}

uint64_t document_shared_hash(const struct document *document)
{
    uint64_t sum = 0;

    for (size_t i = 0; i < document->section_count; i++) {
        const struct section *section = &document->sections[i];
        uint64_t hash = hash_text(hash_text(0, section->type), section->name);

        for (size_t key = 0; key < section->entry_count; key++)
            hash =
                hash_text(hash_text(hash, section->entries[key].key), section->entries[key].value);
        sum += section_is_local(section) ? 0 : split_mix(&hash);
    }
    return sum;
}
