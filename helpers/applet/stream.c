/* stream.c: the API that applets call. */
#include "stream.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define REPEATS "..."

struct key {
    const char *name;
    size_t length;
    bool repeats;
};

static bool next_key(const char **rest, struct key *key)
{
    key->name = *rest + strspn(*rest, " ");
    key->length = strcspn(key->name, ". ");
    key->repeats = strncmp(key->name + key->length, REPEATS, strlen(REPEATS)) == 0;
    *rest = key->name + strcspn(key->name, " ");
    return key->length;
}

/* NULL if the word is not a value of the key. */
static const char *value_of(const struct viola_stream *stream, const char *word, struct key key)
{
    const char *keys = stream->applet.keys;
    struct key first;

    if (strchr(word, '='))
        return strncasecmp(word, key.name, key.length) == 0 && word[key.length] == '='
                   ? word + key.length + 1
                   : NULL;
    next_key(&keys, &first);
    return first.length == key.length && strncmp(first.name, key.name, key.length) == 0 ? word
                                                                                        : NULL;
}

static const char *find_argument(const struct viola_stream *stream, struct key key, size_t index)
{
    for (char **word = stream->words; *word; word++)
        if (value_of(stream, *word, key) && !index--)
            return value_of(stream, *word, key);
    return NULL;
}

const char *viola_argument(struct viola_stream *stream, const char *key, size_t index)
{
    return find_argument(stream, (struct key){key, strlen(key)}, index);
}

void stream_check_arguments(struct viola_stream *stream)
{
    const char *keys = stream->applet.keys;

    for (char **word = stream->words; *word; word++) {
        struct key key;
        bool is_known = false;

        for (const char *rest = keys; !is_known && next_key(&rest, &key);)
            is_known = value_of(stream, *word, key);
        if (!is_known)
            give_up("unknown argument '%.80s'; it takes %s", *word, *keys ? keys : "none");
        if (!key.repeats && find_argument(stream, key, 1))
            give_up("'%.*s' is given twice; quote a value that has spaces", (int)key.length,
                    key.name);
    }
}

void *viola_applet_state(struct viola_stream *stream)
{
    return stream->state;
}

const void *viola_key(struct viola_stream *stream, size_t *length)
{
    *length = stream->key_length;
    return stream->key_length ? stream->key : NULL;
}

int viola_refuse(struct viola_stream *stream, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(stream->reason, sizeof(stream->reason), format, arguments);
    va_end(arguments);
    return -EINVAL;
}

void stream_give_up(struct viola_stream *stream, int err)
{
    if (*stream->reason)
        give_up("%s", stream->reason);
    if (err == -ENOMEM)
        give_up_for_memory();
    give_up("it failed: %s", strerrordesc_np(abs(err)) ? strerrordesc_np(abs(err)) : "no reason");
}

ssize_t viola_input(struct viola_stream *stream, const void **data, size_t most)
{
    uint64_t start = viola_round_down(stream->offset, CHUNK_BYTES), skip = stream->offset - start;

    if (!stream->plumbing)
        return viola_refuse(stream, "it asked for input while it was being configured");
    if (!stream->chunk || stream->chunk_offset != start) {
        stream->chunk = NULL;

        ssize_t length = stream->plumbing->fetch(stream, start, &stream->chunk);
        if (length <= 0)
            return length;
        stream->chunk_offset = start;
        stream->chunk_length = (uint64_t)length;
    }

    size_t count = skip < stream->chunk_length ? viola_min(most, stream->chunk_length - skip) : 0;
    *data = stream->chunk + skip;
    stream->offset += count;
    return (ssize_t)count;
}

ssize_t viola_input_copy(struct viola_stream *stream, void *data, size_t length)
{
    size_t done = 0;

    while (done < length) {
        const void *next = NULL;
        ssize_t count = viola_input(stream, &next, length - done);

        if (count <= 0 || !next)
            return count < 0 ? count : (ssize_t)done;
        memcpy((char *)data + done, next, (size_t)count);
        done += (size_t)count;
    }
    return (ssize_t)done;
}

uint64_t viola_input_offset(struct viola_stream *stream)
{
    return stream->offset;
}

void viola_input_seek(struct viola_stream *stream, uint64_t offset)
{
    stream->offset = viola_min(offset, PAST_THE_END);
}

bool viola_input_is_pipe(struct viola_stream *stream)
{
    return stream->is_pipe;
}

int viola_input_size(struct viola_stream *stream, uint64_t *size)
{
    return stream->plumbing ? stream->plumbing->measure(stream, size)
                            : viola_refuse(stream, "it asked for a size while being configured");
}

uint64_t viola_input_identity(struct viola_stream *stream)
{
    return stream->identity;
}

int viola_output(struct viola_stream *stream, const void *data, size_t length)
{
    return stream->plumbing ? stream->plumbing->output(stream, data, length)
                            : viola_refuse(stream, "it gave output while it was being configured");
}

void viola_restart_point(struct viola_stream *stream, uint64_t input, uint64_t word)
{
    if (stream->plumbing && stream->plumbing->point)
        stream->plumbing->point(stream, input, word);
}

static int pass_through(struct viola_stream *stream)
{
    for (;;) {
        const void *data = NULL;
        ssize_t count = viola_input(stream, &data, SIZE_MAX);
        int err = count > 0 ? viola_output(stream, data, (size_t)count) : (int)count;

        if (err || !count)
            return err;
        viola_restart_point(stream, stream->offset, 0);
    }
}

int stream_run(struct viola_stream *stream, const struct viola_point *from)
{
    viola_input_seek(stream, from->input);
    return stream->applet.run ? stream->applet.run(stream, from) : pass_through(stream);
}
