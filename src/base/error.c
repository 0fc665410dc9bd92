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
    ERROR_FROM_ARGUMENTS(error, format);
}

struct error format_line(const char *format, ...)
{
    struct error text;

    ERROR_FROM_ARGUMENTS(&text, format);
    return text;
}

void error_prefix(struct error *error, const char *format, ...)
{
    struct error prefix;

    ERROR_FROM_ARGUMENTS(&prefix, format);
    error_format(error, "%s: %s", prefix.text, error->text);
}

int fail_errno(struct error *error, const char *format, ...)
{
    int code = errno ? errno : EIO;

    ERROR_FROM_ARGUMENTS(error, format);
    return FAIL(error, code, "%s: %s", error->text, strerror(code));
}
