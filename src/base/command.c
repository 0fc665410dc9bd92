/* command.c: adds the config to the violactl commands that a message advises. */
#include "base/command.h"

#include <ctype.h>
#include <string.h>

#include "base/fs.h"
#include "base/text.h"

#define PROGRAM "violactl "

/* As in " -c /srv/viola.conf", or NULL. */
static const char *option;

char *command_escape_path(const char *path)
{
    AUTO_FREE char *absolute = path_from(NULL, path);
    char *text = must_calloc(2, strlen(absolute) + 1);
    char *to = text;

    for (const char *at = absolute; *at; at++) {
        if (isascii(*at) && !isalnum(*at) && !strchr("/._-+@:,=", *at))
            *to++ = '\\';
        *to++ = *at;
    }
    return text;
}

void commands_name_config(const char *path)
{
    AUTO_FREE char *escaped = command_escape_path(path);

    option = text_intern_and_free(must_format(" -c %s", escaped));
}

/* A usage line shows the form of a command, and is no advice. */
static bool lacks_config(const char *text, const char *start, const char *end)
{
    bool is_introduced =
        start == text || start[-1] == '\'' || (start > text + 1 && strchr(":;", start[-2]));

    return is_introduced && islower((uint8_t)start[strlen(PROGRAM)]) &&
           !text_after(text, "usage: ") && !memmem(start, (size_t)(end - start), " -c ", 4);
}

void commands_complete(struct error *text)
{
    for (char *at = text->text; option && (at = strstr(at, PROGRAM));) {
        char *end = at + strcspn(at, "';");
        size_t length = strlen(option);

        if (lacks_config(text->text, at, end) && strlen(text->text) + length < sizeof(text->text)) {
            memmove(end + length, end, strlen(end) + 1);
            end = mempcpy(end, option, length);
        }
        at = end;
    }
}
