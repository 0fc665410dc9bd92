/* error.h: the sentence that goes with a negative errno. */
#pragma once

#include <errno.h>
#include <stdarg.h>

#include "base/util.h"

struct error {
    char text[1024];
};

/* Text that does not fit ends in "...". */
void error_vformat(struct error *error, const char *format, va_list arguments);
void error_format(struct error *error, const char *format, ...) PRINTF(2);

/* Formats a line as error_format() does. Its `.text` lasts to the end of the full expression. */
__attribute__((format(printf, 1, 2))) struct error format_line(const char *format, ...);
void error_prefix(struct error *error, const char *format, ...) PRINTF(2);

/* For a function whose last named parameter is `format`: formats its other arguments. */
#define ERROR_FROM_ARGUMENTS(error, format)                                                        \
    do {                                                                                           \
        va_list arguments;                                                                         \
        va_start(arguments, format);                                                               \
        error_vformat(error, format, arguments);                                                   \
        va_end(arguments);                                                                         \
    } while (0)

/* Sets the text and yields the negative of `code`. */
#define FAIL(error, code, ...) (error_format((error), __VA_ARGS__), -(code))

/* Like FAIL() with the current errno, whose description is appended to the text. */
int fail_errno(struct error *error, const char *format, ...) PRINTF(2);
