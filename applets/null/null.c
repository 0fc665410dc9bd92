/* null.c: an applet without `run` shows its input as it is. */
#include <viola/applet.h>

VIOLA_APPLET(.name = "null", .summary = "changes nothing");
