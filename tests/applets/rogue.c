/* rogue.c: an applet that misbehaves as its argument says, after some good output. */
#include <fcntl.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <viola/applet.h>

#include "../../layers/view/protocol.h"

static void *volatile hoard;

static int take_memory(bool checks)
{
    for (;;) {
        void **block = malloc(VIOLA_MIB);

        if (checks && !block)
            return -ENOMEM;
        memset(block, 1, VIOLA_MIB);
        *block = hoard;
        hoard = block;
    }
}

static int wait_for_nothing(void)
{
    sem_t never;

    sem_init(&never, 0, 0);
    return sem_wait(&never);
}

static int repeat(struct viola_stream *stream, bool reads)
{
    static const char zeroes[4096];

    for (ssize_t result = 0;; viola_input_seek(stream, 0)) {
        if (reads)
            while ((result = viola_input(stream, &(const void *){NULL}, SIZE_MAX)) > 0)
                continue;
        else
            result = viola_output(stream, zeroes, sizeof(zeroes));
        if (result)
            return (int)result;
    }
}

static int forge(struct message message)
{
    while (write(CHANNEL_FD, &message, sizeof(message)) > 0)
        continue;
    return -EIO;
}

static int misbehave(struct viola_stream *stream, const char *how)
{
    if (strcmp(how, "crash") == 0)
        *(volatile int *)hoard = 1;
    if (strcmp(how, "abort") == 0)
        abort();
    if (strcmp(how, "exit") == 0)
        _exit(3);
    for (volatile bool loops = strcmp(how, "loop") == 0; loops;)
        continue;
    if (strcmp(how, "hang") == 0)
        return wait_for_nothing();
    if (strcmp(how, "hoard") == 0 || strcmp(how, "hoard-blindly") == 0)
        return take_memory(strcmp(how, "hoard") == 0);
    if (strcmp(how, "reread") == 0 || strcmp(how, "gush") == 0)
        return repeat(stream, strcmp(how, "reread") == 0);
    if (strcmp(how, "open") == 0)
        return open(viola_argument(stream, "file", 0), O_RDONLY);
    if (strcmp(how, "stat") == 0)
        return stat(viola_argument(stream, "file", 0), &(struct stat){0});
    if (strcmp(how, "socket") == 0)
        return socket(AF_UNIX, SOCK_STREAM, 0);
    if (strcmp(how, "fork") == 0)
        return fork();
    if (strcmp(how, "forge") == 0)
        return forge((struct message){MESSAGE_DATA, UINT32_MAX});
    if (strcmp(how, "flood") == 0)
        return forge((struct message){MESSAGE_READY});
    if (strcmp(how, "garble") == 0)
        return viola_refuse(stream, "bad \xff\x1b[2J\nbytes");
    return 0;
}

static int configure(struct viola_stream *stream)
{
    const char *how = viola_argument(stream, "early", 0);

    return how ? misbehave(stream, how) : 0;
}

/* With `vary`, each process gives an output of its own length. */
static int run(struct viola_stream *stream, const struct viola_point *from)
{
    static const char filler[4096] = "filler";
    const char *how = viola_argument(stream, "does", 0);
    int err = 0;

    for (size_t i = 0; !err && i < 2048; i++)
        err = viola_output(stream, filler, sizeof(filler));
    if (!err && how && strcmp(how, "vary") == 0)
        return viola_output(stream, filler, (size_t)getpid() % sizeof(filler));
    return err || !how ? err : misbehave(stream, how);
}

VIOLA_APPLET(.name = "rogue", .keys = "does early file", .configure = configure, .run = run);
