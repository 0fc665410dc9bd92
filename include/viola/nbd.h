/*
 * viola/nbd.h: what a Viola server answers beyond the NBD protocol; see docs/nbd.md.
 *
 * These are queries of LIST_META_CONTEXT. A pair is two numbers of 16 hexadecimal digits, "A:B".
 */
#ifndef VIOLA_NBD_H
#define VIOLA_NBD_H

#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Answered with one number, which changes whenever acknowledged writes may have been lost. */
#define VIOLA_NBD_HISTORY "viola:history:"
/* Answered with a pair. The disk is the same as long as either number is. */
#define VIOLA_NBD_DISK "viola:disk:"
/* Answered by a host of a cluster, with the cluster and its epoch. */
#define VIOLA_NBD_OWNER "viola:owner:"
/* Asked with a cluster and an epoch, and answered with the newest that the export has seen. */
#define VIOLA_NBD_EPOCH "viola:epoch:"
/* Follows that answer if `unfence` has ever been run, with a number that each run changes, and
 * 0. */
#define VIOLA_NBD_UNFENCED "viola:unfenced:"
/* Asked with a client's random number and a count. Ends that client's connections of a lower
 * count. */
#define VIOLA_NBD_SESSION "viola:session:"
/* Asked with a number that all of a host's connections share, and 1: the client means to write. */
#define VIOLA_NBD_WRITER "viola:writer:"

/* What libnbd's last error says, without the name of its function. `error` may be NULL. */
static inline const char *viola_nbd_cause(const char *error)
{
    const char *after_function = error ? strstr(error, ": ") : NULL;

    return after_function ? after_function + 2 : "the server closed the connection";
}

#define VIOLA_NBD_REFUSAL_BYTES 256

/* libnbd gives the reason for a refusal only to its debug log. This callback copies it. */
static inline int viola_nbd_overhear(void *refusal, const char *function, const char *message)
{
    static const char marker[] = "server error message: ";
    const char *found = strstr(message, marker);

    if (found)
        snprintf(refusal, VIOLA_NBD_REFUSAL_BYTES, "%s", found + strlen(marker));
    return 0;
}

struct viola_nbd_context {
    char text[64];
};

/* Formats the prefix, followed by a pair. */
static inline struct viola_nbd_context viola_nbd_format(const char *prefix, uint64_t first,
                                                        uint64_t second)
{
    struct viola_nbd_context context;

    snprintf(context.text, sizeof(context.text), "%s%016" PRIx64 ":%016" PRIx64, prefix, first,
             second);
    return context;
}

/* False, and nothing is stored, unless the text is the prefix and a pair. */
static inline bool viola_nbd_parse(const char *text, const char *prefix, uint64_t *first,
                                   uint64_t *second)
{
    const char *digits = "0123456789abcdef";

    if (strncmp(text, prefix, strlen(prefix)) != 0)
        return false;
    text += strlen(prefix);
    if (strspn(text, digits) != 16 || text[16] != ':' || strspn(text + 17, digits) != 16 ||
        text[33])
        return false;
    *first = strtoull(text, NULL, 16);
    *second = strtoull(text + 17, NULL, 16);
    return true;
}

#endif
