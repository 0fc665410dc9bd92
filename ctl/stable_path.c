/* stable_path.c: looks through udev's links for those that lead to the same device. */
#include "stable_path.h"

#include <fnmatch.h>
#include <glob.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "base/fs.h"
#include "base/text.h"

/* The kernel numbers devices as it finds them, and `init` removes links made from a disk's
 * contents. */
static bool may_change(const char *path)
{
    static const char *const patterns[] = {"/dev/*",
                                           "/dev/block/*",
                                           "/dev/disk/by-diskseq/*",
                                           "/dev/disk/by-label/*",
                                           "/dev/disk/by-uuid/*",
                                           "/dev/disk/by-id/lvm-pv-uuid-*"};

    for (size_t i = 0; i < COUNT_OF(patterns); i++)
        if (fnmatch(patterns[i], path, FNM_PATHNAME) == 0)
            return true;
    return false;
}

static const char *find_link(const char *pattern, dev_t device)
{
    const char *found = NULL;
    struct stat status;
    glob_t links = {0};

    glob(pattern, 0, NULL, &links);
    for (size_t i = 0; !found && i < links.gl_pathc; i++)
        if (!may_change(links.gl_pathv[i]) && stat(links.gl_pathv[i], &status) == 0 &&
            S_ISBLK(status.st_mode) && status.st_rdev == device)
            found = text_intern(links.gl_pathv[i]);
    globfree(&links);
    return found;
}

const char *stable_path(const char *path)
{
    /* In order of preference: an id follows the disk to any port, and a path only names the
     * port. */
    static const char *const places[] = {"/dev/disk/by-id/*", "/dev/disk/by-partuuid/*",
                                         "/dev/disk/by-path/*"};
    char *whole = path_from(NULL, path);
    const char *given = text_intern(whole), *link = NULL;
    struct stat status;

    free(whole);
    if (!may_change(given) || stat(given, &status) < 0 || !S_ISBLK(status.st_mode))
        return given;
    for (size_t i = 0; !link && i < COUNT_OF(places); i++)
        link = find_link(places[i], status.st_rdev);
    return link ? link : given;
}
