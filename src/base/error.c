/* error.c: formatting of error messages. */
#include "base/error.h"

#include <stdio.h>
#include <string.h>

#include "base/text.h"

void error_vformat(struct error *error, const char *format, va_list arguments)
{
    char raw[sizeof(error->text) + 8];

    vsnprintf(raw, sizeof(raw), format, arguments);
    text_escape(error->text, sizeof(error->text), raw);
}

void error_format(struct error *error, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    error_vformat(error, format, arguments);
    va_end(arguments);
}

void error_prefix(struct error *error, const char *format, ...)
{
    struct error prefix;
    va_list arguments;

    va_start(arguments, format);
    error_vformat(&prefix, format, arguments);
    va_end(arguments);
    error_format(error, "%s: %s", prefix.text, error->text);
}

int fail_errno(struct error *error, const char *format, ...)
{
    int code = errno ? errno : EIO;
    va_list arguments;

    va_start(arguments, format);
    error_vformat(error, format, arguments);
    va_end(arguments);
    return FAIL(error, code, "%s: %s", error->text, strerror(code));
}
