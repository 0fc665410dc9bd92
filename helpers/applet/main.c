/* main.c: viola-applet, which is both the daemon's worker and a filter for people. */
#include <stdio.h>
#include <string.h>

#include "stream.h"

int main(int count, char **arguments)
{
    bool wants_help = count == 2 && strcmp(arguments[1], "--help") == 0;

    if (count == 2 && strcmp(arguments[1], "--worker") == 0)
        worker_main();
    if (count >= 2 && arguments[1][0] != '-')
        filter_main(arguments + 1);
    fputs("usage: viola-applet APPLET [KEY=VALUE...] <INPUT >OUTPUT\n\n"
          "Runs one applet as a view would. APPLET is a bundled one, or the path of a .so file.\n",
          wants_help ? stdout : stderr);
    return wants_help ? 0 : 2;
}
