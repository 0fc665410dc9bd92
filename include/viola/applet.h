/*
 * viola/applet.h: a filter that a `view` runs on a file.
 *
 * An applet includes this header alone, and ends with one VIOLA_APPLET(). It runs in a process of
 * its own with one thread, where it can compute and allocate, and nothing else: it is ended if it
 * tries to open a file or a socket. It may link libraries from the system's folders. Its
 * iconv_open() succeeds only once, to "UTF-8" from the value of its argument `encoding`.
 *
 * Its output is not stored but made again whenever it is needed, so the same input must always give
 * the same output. Functions that can fail return a negative errno, which the applet must return at
 * once. That is also how a run is ended when the reader has gone elsewhere.
 */
#ifndef VIOLA_APPLET_H
#define VIOLA_APPLET_H

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#define VIOLA_APPLET_API __attribute__((visibility("default")))
#define VIOLA_APPLET_VERSION 1

/* One applet at work on one file. It is the worker's, and lasts as long as the process. */
struct viola_stream;

/* A place from which a run can start. All zeroes is the beginning. */
struct viola_point {
    uint64_t input, output; /* offsets */
    uint64_t word;          /* the applet's own */
};

/* This structure only ever grows at its end. Everything but `name` is optional. */
struct viola_applet {
    uint32_t descriptor_size; /* these two are set by VIOLA_APPLET() */
    uint32_t version;

    const char *name; /* the file's name without ".so" */
    const char *summary;
    /* The keys of its arguments, separated by spaces. One that ends in "..." may repeat. A word
     * without a key is a value of the first. */
    const char *keys;
    size_t state_size; /* the worker allocates it, zeroed, and it lasts from one run to the next */

    /* Called once, to validate the arguments. There is no input yet. */
    int (*configure)(struct viola_stream *stream);
    /* Makes the output from `from` to its end. The input stands at `from->input`. Without this, the
     * applet shows its input as it is, and costs nothing. */
    int (*run)(struct viola_stream *stream, const struct viola_point *from);
    /* For an applet that can work out its points: gives the last whose output is at most `output`,
     * which may lie past the end. It may use the input. */
    int (*locate)(struct viola_stream *stream, uint64_t output, struct viola_point *point);
};

#define VIOLA_APPLET(...)                                                                          \
    VIOLA_APPLET_API const struct viola_applet *const viola_applet_plugin =                        \
        &(const struct viola_applet)                                                               \
    {                                                                                              \
        .descriptor_size = sizeof(struct viola_applet), .version = VIOLA_APPLET_VERSION,           \
        __VA_ARGS__                                                                                \
    }

/* The applet's state, of `state_size` bytes. */
VIOLA_APPLET_API void *viola_applet_state(struct viola_stream *stream);

/* The value of the key's `index`th use, or NULL. The string is never freed. */
VIOLA_APPLET_API const char *viola_argument(struct viola_stream *stream, const char *key,
                                            size_t index);

/* The contents of the file that the argument `key-file` names, or NULL. They are never freed. */
VIOLA_APPLET_API const void *viola_key(struct viola_stream *stream, size_t *length);

/* Records why the applet fails, for the operator, and returns -EINVAL. */
VIOLA_APPLET_API int viola_refuse(struct viola_stream *stream, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Points `data` at the next bytes of the input, and returns how many: at most `most`, and zero only
 * at the end. They are read-only, and valid until the next call that uses the input. */
VIOLA_APPLET_API ssize_t viola_input(struct viola_stream *stream, const void **data, size_t most);

/* Copies the next bytes. It returns fewer than `length` only at the end. */
VIOLA_APPLET_API ssize_t viola_input_copy(struct viola_stream *stream, void *data, size_t length);

/* The offset of the next byte of input. */
VIOLA_APPLET_API uint64_t viola_input_offset(struct viola_stream *stream);

/* Moves to any offset of the input. Going back can make earlier applets start over. */
VIOLA_APPLET_API void viola_input_seek(struct viola_stream *stream, uint64_t offset);

/* True if the input can only be read once and in order, as when viola-applet reads a pipe. */
VIOLA_APPLET_API bool viola_input_is_pipe(struct viola_stream *stream);

/* Finds the size of the input. This can take a whole pass of the earlier applets. */
VIOLA_APPLET_API int viola_input_size(struct viola_stream *stream, uint64_t *size);

/* A hash of the input file and the earlier applets. It is the same for each run. */
VIOLA_APPLET_API uint64_t viola_input_identity(struct viola_stream *stream);

/* Copies bytes to the end of the output. */
VIOLA_APPLET_API int viola_output(struct viola_stream *stream, const void *data, size_t length);

/* Says that a run from this input offset, with this word, gives the rest of the output. Random
 * reads start at the nearest such point, so name one wherever that is possible. It is cheap. */
VIOLA_APPLET_API void viola_restart_point(struct viola_stream *stream, uint64_t input,
                                          uint64_t word);

#endif
