/* filter.c: an applet from standard input to standard output, in the same sandbox. */
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

#include "stream.h"

static size_t read_fully(int fd, char *data, size_t length)
{
    size_t done = 0;

    for (ssize_t count; done < length && (count = read(fd, data + done, length - done));
         done += (size_t)count)
        if (count < 0)
            give_up("cannot read: %m");
    return done;
}

static uint64_t position, known_size = UNKNOWN_SIZE;

static _Noreturn void refuse_pipe(void)
{
    give_up("this applet moves about in its input, which must be a file and not a pipe");
}

static ssize_t fetch(struct viola_stream *stream, uint64_t offset, const char **data)
{
    static char chunk[CHUNK_BYTES];

    if (offset >= known_size)
        return 0;
    if (offset != position && lseek(STDIN_FILENO, (off_t)offset, SEEK_SET) < 0)
        refuse_pipe();

    size_t length = read_fully(STDIN_FILENO, chunk, sizeof(chunk));
    position = offset + length;
    if (length && length < sizeof(chunk))
        known_size = position;
    *data = chunk;
    return (ssize_t)length;
}

static int measure(struct viola_stream *stream, uint64_t *size)
{
    off_t end = lseek(STDIN_FILENO, 0, SEEK_END);

    if (end < 0)
        refuse_pipe();
    *size = position = (uint64_t)end;
    return 0;
}

static int emit(struct viola_stream *stream, const char *data, size_t length)
{
    if (fwrite_unlocked(data, 1, length, stdout) < length)
        give_up("cannot write: %m");
    return 0;
}

static int open_applet(const char *name)
{
    char program[PATH_MAX] = "", path[2 * PATH_MAX];

    if (readlink("/proc/self/exe", program, sizeof(program) - 1) < 0)
        give_up("cannot find its own folder: %m");
    snprintf(path, sizeof(path), "%s/applets/%s.so", dirname(program), name);

    int fd = open(strchr(name, '/') ? name : path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        give_up("there is no applet '%s'", name);
    return fd;
}

static void read_key(struct viola_stream *stream, const char *path)
{
    static char key[LARGEST_KEY + 1];
    int fd = open(path, O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        give_up("cannot use the key file %s: %m", path);
    stream->key = key;
    stream->key_length = read_fully(fd, key, sizeof(key));
    if (stream->key_length > LARGEST_KEY)
        give_up("the key file %s is over the limit of 32 KiB", path);
    close(fd);
}

void filter_main(char **arguments)
{
    static const struct plumbing plumbing = {fetch, measure, emit};
    static char buffer[CHUNK_BYTES];
    static struct viola_stream stream = {.applet.keys = ""};

    closefrom(STDERR_FILENO + 1);
    stream.words = arguments + 1;
    stream.is_pipe = lseek(STDIN_FILENO, 0, SEEK_CUR) < 0;
    if (viola_argument(&stream, "key-file", 0))
        read_key(&stream, viola_argument(&stream, "key-file", 0));
    if (getrandom(&stream.identity, sizeof(stream.identity), 0) < 0)
        give_up("cannot get a random number: %m");
    setvbuf(stdout, buffer, _IOFBF, sizeof(buffer));
    applet_load(&stream, open_applet(arguments[0]), 0);
    stream.plumbing = &plumbing;

    int err = stream_run(&stream, &(struct viola_point){0});
    if (err)
        stream_give_up(&stream, err);
    if (fflush(stdout) != 0)
        give_up("cannot write: %m");
    _exit(EXIT_SUCCESS);
}
