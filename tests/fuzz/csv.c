/* csv.c: a line of arguments for `select`, and its input. A run from any point must agree. */
#include <assert.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>

#include "fuzz.h"
#include "select.h"
#include "stream.h"

#define MOST_WORDS 16
/* The input's last lines repeat up to this size, so that rows straddle the applet's reads. */
#define LONG_INPUT (70 * VIOLA_KIB)

extern const struct viola_applet *const viola_applet_plugin;

static jmp_buf given_up;
static char input[LONG_INPUT];
static size_t input_length;
static uint64_t output_length, hash_since_point;
static struct viola_point last_point;

void give_up(const char *format, ...)
{
    longjmp(given_up, 1);
}

void give_up_for_memory(void)
{
    abort();
}

static ssize_t fetch(struct viola_stream *stream, uint64_t offset, const char **data)
{
    *data = input;
    return offset ? 0 : (ssize_t)input_length;
}

static int emit(struct viola_stream *stream, const char *data, size_t length)
{
    output_length += length;
    while (length--)
        hash_since_point = mix(hash_since_point, (uint8_t)*data++);
    return 0;
}

static void note_point(struct viola_stream *stream, uint64_t offset, uint64_t word)
{
    if (last_point.input)
        return;
    last_point = (struct viola_point){offset, output_length, word};
    hash_since_point = 0;
}

static void run(struct viola_stream *stream)
{
    static const struct plumbing plumbing = {fetch, NULL, emit, note_point};

    stream_check_arguments(stream);
    if (stream->applet.configure(stream) < 0)
        return;
    stream->plumbing = &plumbing;
    last_point = (struct viola_point){0};
    output_length = 0;
    if (stream_run(stream, &(struct viola_point){0}) < 0 || !last_point.input)
        return;

    uint64_t length = output_length, hash = hash_since_point;
    output_length = last_point.output;
    hash_since_point = 0;
    assert(stream_run(stream, &last_point) == 0);
    assert(output_length == length && hash_since_point == hash);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static char line[256], *words[MOST_WORDS + 1];
    static struct viola_stream stream;
    const uint8_t *end = memchr(data, '\n', viola_min(size, sizeof(line)));
    size_t count = 0;

    if (!end)
        return -1;
    *(char *)mempcpy(line, data, (size_t)(end - data)) = '\0';
    for (char *rest = line; count < MOST_WORDS && (words[count] = strtok_r(rest, " ", &rest));)
        count++;
    words[count] = NULL;

    size_t given = input_length = viola_min(size - (size_t)(end + 1 - data), sizeof(input));
    memcpy(input, end + 1, given);
    for (; given % 16 == 15 && input_length < sizeof(input); input_length++)
        input[input_length] = input[input_length - given];
    stream = (struct viola_stream){.applet = *viola_applet_plugin,
                                   .state = calloc(1, viola_applet_plugin->state_size),
                                   .words = words};
    if (!setjmp(given_up))
        run(&stream);

    const struct reader *reader = &((struct select *)stream.state)->reader;
    if (reader->encoding)
        iconv_close(reader->converter);
    free(stream.state);
    return 0;
}
