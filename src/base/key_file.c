/* key_file.c: refuses key files that are no regular files, or that other users can read. */
#include "base/key_file.h"

#include <ctype.h>
#include <string.h>
#include <sys/stat.h>

#include "base/command.h"
#include "base/fs.h"
#include "base/text.h"

#define MOST_LINKS 8

/* Whether the path leads through /proc/PID/fd, as /dev/stdin and /dev/fd/3 do. */
static bool names_a_descriptor(const char *path, int links_left)
{
    AUTO_FREE char *directory = path_directory(path), *canonical = realpath(directory, NULL);
    AUTO_FREE char *followed = links_left ? path_follow_link(path) : NULL;

    if (canonical && text_after(canonical, "/proc/") && strcmp(basename(canonical), "fd") == 0)
        return true;
    return followed && names_a_descriptor(followed, links_left - 1);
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

static int check_mode(const char *path, mode_t forbidden, const char *remedy, struct error *error)
{
    struct stat status;

    if (stat(path, &status) < 0 || !S_ISREG(status.st_mode) || !(status.st_mode & forbidden))
        return 0;

    AUTO_FREE char *word = command_escape_path(path);
    return FAIL(error, EPERM, "other users can %s the key in %s; run: chmod %s %s",
                status.st_mode & forbidden & (S_IRGRP | S_IROTH) ? "read" : "replace", path, remedy,
                word);
}

int key_file_check_private(const char *path, struct error *error)
{
    int err = key_file_check(path, error);

    return err ? err : check_mode(path, S_IRGRP | S_IWGRP | S_IROTH | S_IWOTH, "go=", error);
}

int key_file_check_tls(const char *path, struct error *error)
{
    int err = key_file_check(path, error);

    return err ? err : check_mode(path, S_IROTH | S_IWOTH, "o=", error);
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

static bool has_password(const char *uri)
{
    const char *scheme_end = strstr(uri, "://"), *authority = scheme_end ? scheme_end + 3 : "";
    const char *user_end = memrchr(authority, '@', strcspn(authority, "/?#"));

    return user_end && memchr(authority, ':', (size_t)(user_end - authority));
}

/* The last value that the URI gives this parameter, or NULL. The caller frees it. */
static char *uri_parameter(const char *uri, const char *key_and_sign)
{
    const char *last = NULL;

    for (const char *at = strchr(uri, '?'); at; at = strpbrk(at + 1, "&;"))
        if (text_after(at + 1, key_and_sign))
            last = text_after(at + 1, key_and_sign);
    return last ? decode_value(last) : NULL;
}

static int check_named_key(const char *uri, const char *key_and_sign, const char *suffix,
                           const char *directory, struct error *error)
{
    AUTO_FREE char *value = uri_parameter(uri, key_and_sign);

    if (!value)
        return 0;

    AUTO_FREE char *start = path_from(directory, value), *path = must_format("%s%s", start, suffix);
    return key_file_check_tls(path, error);
}

int key_file_check_uri(const char *uri, const char *directory, struct error *error)
{
    if (has_password(uri))
        return FAIL(error, EINVAL,
                    "NBD takes no password in a URI; write nbds://USER@HOST/EXPORT"
                    "?tls-psk-file=FILE");

    int err = check_named_key(uri, "tls-psk-file=", "", directory, error);
    return err ? err
               : check_named_key(uri, "tls-certificates=", "/client-key.pem", directory, error);
}

const char *key_file_why_unverified(const char *uri)
{
    AUTO_FREE char *psk = uri_parameter(uri, "tls-psk-file="),
                   *verify = uri_parameter(uri, "tls-verify-peer=");
    AUTO_FREE char *folder = uri_parameter(uri, "tls-certificates=");
    AUTO_FREE char *authority = must_format("%s/ca-cert.pem", folder ? folder : "");
    bool needs_authority =
        text_after(uri, "nbds://") && !psk && !(verify && strcmp(verify, "false") == 0);

    if (needs_authority && !folder)
        return "nothing would verify the server; add tls-certificates=FOLDER or tls-psk-file=FILE "
               "to the URI, or tls-verify-peer=false if any server will do";
    if (needs_authority && access(authority, R_OK) < 0)
        return "nothing would verify the server: the URI's tls-certificates folder has no "
               "readable ca-cert.pem";
    return NULL;
}
