/* eager.c: an applet that tries to open a file while it is being loaded. */
#include <fcntl.h>

#include <viola/applet.h>

__attribute__((constructor)) static void open_early(void)
{
    open("/dev/null", O_RDONLY);
}

VIOLA_APPLET(.name = "eager");
