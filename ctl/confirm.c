/* confirm.c: asking before data is destroyed. */
#include <stdio.h>
#include <strings.h>
#include <unistd.h>

#include "base/text.h"
#include "ctl.h"

bool confirm(const char *question)
{
    char line[PAGE_BYTES];

    if (!isatty(STDIN_FILENO))
        return true;
    text_escape(line, sizeof(line), question);
    fprintf(stderr, "%s [y/N] ", line);
    return fgets(line, sizeof(line), stdin) &&
           (strcasecmp(line, "y\n") == 0 || strcasecmp(line, "yes\n") == 0);
}
