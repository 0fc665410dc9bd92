/* stable_path.h: a name for a device that is the same after the next boot. */
#pragma once

/* An absolute path for a config, interned. A name such as /dev/sdb gives way to one of udev's
 * links, if there is any. */
const char *stable_path(const char *path);
