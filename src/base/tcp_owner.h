/* tcp_owner.h: which user is at the other end of a TCP connection within this host. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* False if the other end is on another host or in another network namespace, or has no owner
 * because its process has closed it. Does not block. */
bool tcp_find_owner(int fd, uid_t *owner);
