/* secret.c: a passphrase from standard input. */
#include <poll.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <termios.h>
#include <unistd.h>
#include <viola/secret.h>

#include "base/locked_memory.h"
#include "ctl.h"

#define LONGEST_PASSPHRASE 4096

/* A pipe that another program has left non-blocking must not cut the passphrase short. */
static ssize_t read_patiently(void *bytes, size_t room)
{
    ssize_t count;

    while ((count = read(STDIN_FILENO, bytes, room)) < 0 && (errno == EAGAIN || errno == EINTR))
        poll(&(struct pollfd){STDIN_FILENO, POLLIN}, 1, -1);
    return count;
}

/* An error leaves the secret empty. */
static void read_input(struct viola_secret *secret, bool is_one_line)
{
    ssize_t count = 1;

    for (secret->length = 0; count > 0 && secret->length <= LONGEST_PASSPHRASE;
         secret->length += (size_t)count) {
        if (is_one_line && secret->length && secret->bytes[secret->length - 1] == '\n')
            return;
        count =
            read_patiently(secret->bytes + secret->length, LONGEST_PASSPHRASE + 1 - secret->length);
        if (count < 0) {
            secret->length = 0;
            return;
        }
    }
}

/* A file is taken byte for byte. What is typed or piped loses its last newline. */
static struct viola_secret *read_once(const char *prompt, const char *suffix)
{
    struct viola_secret *secret = viola_secret_new(LONGEST_PASSPHRASE + 1);
    struct termios usual, quiet;
    struct stat status;
    bool is_terminal = tcgetattr(STDIN_FILENO, &usual) == 0;

    if (is_terminal) {
        quiet = usual;
        quiet.c_lflag = (quiet.c_lflag & ~(tcflag_t)ECHO) | ECHONL;
        tcsetattr(STDIN_FILENO, TCSANOW, &quiet);
        fprintf(stderr, "%s%s: ", prompt, suffix);
    }
    read_input(secret, is_terminal);
    if (is_terminal)
        tcsetattr(STDIN_FILENO, TCSANOW, &usual);
    if (secret->length && secret->length <= LONGEST_PASSPHRASE &&
        secret->bytes[secret->length - 1] == '\n' && fstat(STDIN_FILENO, &status) == 0 &&
        !S_ISREG(status.st_mode))
        secret->length--;
    return secret;
}

int add_secret(json_t *request, const char *prompt, struct error *error)
{
    struct viola_secret *secret = read_once(prompt, "");
    struct viola_secret *again =
        isatty(STDIN_FILENO) && strstr(prompt, "new") ? read_once(prompt, ", again") : NULL;
    struct viola_secret *hex = viola_secret_new(2 * secret->length + 1);
    int err = 0;

    if (!secret->length || secret->length > LONGEST_PASSPHRASE)
        err = FAIL(error, EINVAL, "standard input must give the %s, of 1 to %d bytes", prompt,
                   LONGEST_PASSPHRASE);
    else if (again && (again->length != secret->length ||
                       memcmp(again->bytes, secret->bytes, secret->length) != 0))
        err = FAIL(error, EINVAL, "the two differ");
    else
        json_object_set_new(request, "secret",
                            json_string(sodium_bin2hex((char *)hex->bytes, hex->length,
                                                       secret->bytes, secret->length)));
    memory_lock(json_member_text(request, "secret"), hex->length);
    viola_secret_free(hex);
    viola_secret_free(again);
    viola_secret_free(secret);
    return err;
}
