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
void error_prefix(struct error *error, const char *format, ...) PRINTF(2);

/* Sets the text and yields the negative of `code`. */
#define FAIL(error, code, ...) (error_format((error), __VA_ARGS__), -(code))

/* The same for errno, whose description is appended. */
int fail_errno(struct error *error, const char *format, ...) PRINTF(2);
