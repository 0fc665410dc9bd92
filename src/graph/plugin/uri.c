/* uri.c: checks NBD URIs in a config, and makes their paths absolute. libnbd parses them later. */
#include <ctype.h>
#include <stdio.h>

#include "base/key_file.h"
#include "base/locked_memory.h"
#include "base/text.h"
#include "graph/plugin/job.h"

int viola_check_uri(struct viola_node *node, const char *uri)
{
    bool is_unix = text_after(uri, "nbd+unix://") || text_after(uri, "nbds+unix://");
    int err = key_file_check_uri(uri, viola_directory(node), node_reason(node));

    if (text_after(uri, "nbds"))
        forbid_core_dumps();
    if (err || (is_unix ? strstr(uri, "socket=") != NULL
                        : text_after(uri, "nbd://") || text_after(uri, "nbds://")))
        return err;
    return viola_fail(node, EINVAL,
                      "'%.80s' is neither nbd://HOST[:PORT]/EXPORT nor "
                      "nbd+unix:///EXPORT?socket=PATH, with nbds for TLS",
                      uri);
}

const char *viola_why_unverified(const char *uri)
{
    return key_file_why_unverified(uri);
}

/* If the URI parameter that starts here has a relative path, returns the length of its key. */
static size_t relative_key(const char *parameter)
{
    static const char *const keys[] = {"socket=", "tls-certificates=", "tls-psk-file="};

    for (size_t i = 0; i < VIOLA_COUNT_OF(keys); i++) {
        const char *value = text_after(parameter, keys[i]) ? parameter + strlen(keys[i]) : "/";

        if (*value != '/' && strncasecmp(value, "%2f", 3) != 0 && !text_after(value, "%00"))
            return strlen(keys[i]);
    }
    return 0;
}

static void put_escaped(FILE *stream, char byte, const char *kept)
{
    if (isalnum((unsigned char)byte) || strchr(kept, byte))
        fputc(byte, stream);
    else
        fprintf(stream, "%%%02X", (unsigned char)byte);
}

char *viola_resolve_uri(const struct viola_node *node, const char *uri)
{
    const char *reserved = "-._~:/?#[]@!$&'()*+,;=%";
    char *result = NULL;
    size_t length;
    FILE *stream = open_memstream(&result, &length);

    for (const char *at = uri; stream && *at; at++) {
        size_t key = strchr("?&;", *at) ? relative_key(at + 1) : 0;

        put_escaped(stream, *at, reserved);
        if (!key)
            continue;
        fwrite(at + 1, 1, key, stream);
        at += key;
        for (const char *byte = viola_directory(node); *byte; byte++)
            put_escaped(stream, *byte, "-._/");
        fputc('/', stream);
    }
    if (stream)
        fclose(stream);
    return result;
}
