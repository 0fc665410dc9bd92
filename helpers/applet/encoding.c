/*
 * encoding.c: iconv inside the sandbox.
 *
 * The C library loads its conversion modules from files, which the sandbox forbids. So the one
 * converter that the arguments name is opened beforehand, and there are no others.
 */
#include <dlfcn.h>
#include <iconv.h>
#include <string.h>

#include "stream.h"

static const char *prepared_name;
static iconv_t prepared;

void encoding_prepare(const char *name)
{
    iconv_t (*real_open)(const char *, const char *) = dlsym(RTLD_NEXT, "iconv_open");

    if (name && real_open) {
        prepared = real_open("UTF-8", name);
        prepared_name = name;
    }
}

VIOLA_APPLET_API iconv_t iconv_open(const char *tocode, const char *fromcode)
{
    errno = EINVAL;
    if (!prepared_name || strcmp(tocode, "UTF-8") != 0 || strcmp(fromcode, prepared_name) != 0)
        return (iconv_t)-1; /* NOLINT(performance-no-int-to-ptr) */
    prepared_name = NULL;
    return prepared;
}
