/* file_times.h: the real host's `times_of` and `attachment_of`. */
#pragma once

#include "runtime/host.h"

struct file_times file_times_of(const char *path);
uint64_t file_attachment_of(const char *path);
