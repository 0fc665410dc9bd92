/* key_file.c: refuses pipes, terminals and the descriptors of a process as key files. */
#include "base/key_file.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/text.h"

#define MOST_LINKS 8

/* Whether the path leads through /proc/PID/fd, as /dev/stdin and /dev/fd/3 do. */
static bool names_a_descriptor(const char *path, int links_left)
{
    char *directory = path_directory(path), *canonical = realpath(directory, NULL);
    char target[PAGE_BYTES] = "";
    bool is_descriptor =
        canonical && text_after(canonical, "/proc/") && strcmp(basename(canonical), "fd") == 0;

    if (!is_descriptor && links_left && readlink(path, target, sizeof(target) - 1) > 0) {
        char *followed = path_from(directory, target);

        is_descriptor = names_a_descriptor(followed, links_left - 1);
        free(followed);
    }
    free(canonical);
    free(directory);
    return is_descriptor;
}

int key_file_check(const char *path, struct error *error)
{
    struct stat status;
    const char *kind = names_a_descriptor(path, MOST_LINKS) ? "another file in each process"
                       : stat(path, &status) < 0            ? NULL
                       : S_ISFIFO(status.st_mode)           ? "a pipe"
                       : S_ISSOCK(status.st_mode)           ? "a socket"
                       : S_ISCHR(status.st_mode)            ? "a character device"
                                                            : NULL;

    return kind ? FAIL(error, EINVAL, "%s is %s, and a key file must be a regular file", path, kind)
                : 0;
}

/* The value of a URI's parameter that starts here, without its percent escapes. */
static char *decode_value(const char *from)
{
    char *value = must_strdup(from), *to = value;

    for (; *from && !strchr("&;#", *from); from++) {
        bool is_escape = *from == '%' && isxdigit((uint8_t)from[1]) && isxdigit((uint8_t)from[2]);

        *to++ = (char)(is_escape ? strtol((char[]){from[1], from[2], '\0'}, NULL, 16) : *from);
        from += is_escape ? 2 : 0;
    }
    *to = '\0';
    return value;
}

int key_file_check_uri(const char *uri, const char *directory, struct error *error)
{
    int err = 0;

    for (const char *at = strchr(uri, '?'); at && !err; at = strpbrk(at + 1, "&;")) {
        const char *encoded = text_after(at + 1, "tls-psk-file=");
        char *value = encoded ? decode_value(encoded) : NULL;
        char *path = value ? path_from(directory, value) : NULL;

        err = path ? key_file_check(path, error) : 0;
        free(path);
        free(value);
    }
    return err;
}
