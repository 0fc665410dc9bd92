/* find.h: the worker that reads a file system, so that the daemon never parses one. */
#pragma once

#include <ext2fs/ext2fs.h>

#include "sandbox.h"

/* image.c. All of these give up if they fail. */
ext2_filsys image_open(void);
void image_check(errcode_t err, const char *path);
void image_read_inode(ext2_filsys image, ext2_ino_t number, struct ext2_inode_large *inode,
                      const char *path);
struct file_facts image_describe(ext2_filsys image, ext2_ino_t number,
                                 const struct ext2_inode_large *inode);

/* Reads the start of a file or link that lies in its inode, and returns how much that is. */
size_t image_read_inline(ext2_filsys image, ext2_ino_t number, char *data, size_t room);

/* permission.c. `rights` are R_OK and X_OK. Returns NULL if the account has those rights on the
 * inode. Otherwise returns the cause and the fix, as text that is valid until the next call. */
const char *permission_problem(ext2_filsys image, const struct account *account, ext2_ino_t number,
                               const struct ext2_inode_large *inode, unsigned rights);

/* walk.c: sends each file at or beneath the path that the account may read. */
void walk(ext2_filsys image, const struct list_request *request);

/* map.c: answers MESSAGE_MAP. */
void map(ext2_filsys image, const struct file_facts *file, uint64_t offset);
