/* elder_applet.c: an applet as it was written for version 1. It must never change. */
#include <stdlib.h>

#include <viola/applet.h>

static int configure(struct viola_stream *stream)
{
    const char *times = viola_argument(stream, "times", 0);

    if (!times)
        return viola_refuse(stream, "it needs 'times'");
    *(long *)viola_applet_state(stream) = strtol(times, NULL, 10);
    return 0;
}

/* Repeats each byte. */
static int run(struct viola_stream *stream, const struct viola_point *from)
{
    const void *byte;
    ssize_t result;

    while ((result = viola_input(stream, &byte, 1)) > 0) {
        for (long i = 0; result >= 0 && i < *(long *)viola_applet_state(stream); i++)
            result = viola_output(stream, byte, 1);
        if (result < 0)
            break;
        viola_restart_point(stream, viola_input_offset(stream), 0);
    }
    return (int)result;
}

VIOLA_APPLET(.name = "elder", .keys = "times", .state_size = sizeof(long), .configure = configure,
             .run = run);
