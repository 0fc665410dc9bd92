/*
 * permission.c: what an account may read, by an inode's mode and its POSIX ACL.
 *
 * A named user has the rights that Linux would give. Without a user, a client might be anyone, so
 * an entry that takes a right away from some user or group takes it away from the view.
 */
#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <stdio.h>

#include "find.h"

#define PLACE "a file's ACL"

struct permissions {
    uint32_t owner, group, mode;
    void *attribute; /* NULL without an ACL */
    const struct posix_acl_xattr_entry *entries;
    size_t count;
};

/* What the ACL's group entries allow and deny. */
struct votes {
    bool is_member, is_granted, is_any_denied;
};

static void read_acl(ext2_filsys image, ext2_ino_t number, struct permissions *permissions)
{
    const size_t header_size = sizeof(struct posix_acl_xattr_header);
    struct ext2_xattr_handle *handle = NULL;
    size_t size = 0;
    errcode_t err = ext2fs_xattrs_open(image, number, &handle);

    if (err == EXT2_ET_MISSING_EA_FEATURE)
        return;
    image_check(err, PLACE);
    image_check(ext2fs_xattrs_read(handle), PLACE);
    err = ext2fs_xattr_get(handle, "system.posix_acl_access", &permissions->attribute, &size);
    image_check(err == EXT2_ET_EA_KEY_NOT_FOUND ? 0 : err, PLACE);
    ext2fs_xattrs_close(&handle);
    if (err || size < header_size)
        return;
    permissions->entries = (const void *)((char *)permissions->attribute + header_size);
    permissions->count = (size - header_size) / sizeof(*permissions->entries);
}

static void vote(struct votes *votes, const struct account *account, uint32_t group, bool grants)
{
    votes->is_any_denied |= !grants;
    for (size_t i = 0; i < account->group_count; i++) {
        votes->is_member |= account->groups[i] == group;
        votes->is_granted |= account->groups[i] == group && grants;
    }
}

/* With an ACL, the mode's bits for the group are the mask of its entries. */
static bool allows(const struct permissions *permissions, const struct account *account,
                   unsigned rights)
{
    bool is_anyone = account->user == ANY_USER;
    bool is_in_mask = (permissions->mode >> 3 & rights) == rights;
    struct votes votes = {0};

    if (account->user == 0)
        return true;
    if (!is_anyone && account->user == permissions->owner)
        return (permissions->mode >> 6 & rights) == rights;
    if (!permissions->count)
        vote(&votes, account, permissions->group, is_in_mask);
    for (size_t i = 0; i < permissions->count; i++) {
        const struct posix_acl_xattr_entry *entry = &permissions->entries[i];
        uint32_t tag = le16toh(entry->e_tag), id = le32toh(entry->e_id);
        bool grants = is_in_mask && (le16toh(entry->e_perm) & rights) == rights;

        if (tag == ACL_USER && (is_anyone ? !grants : id == account->user))
            return grants;
        if (tag == ACL_GROUP_OBJ || tag == ACL_GROUP)
            vote(&votes, account, tag == ACL_GROUP ? id : permissions->group, grants);
    }
    if (votes.is_member)
        return votes.is_granted;
    return (permissions->mode & rights) == rights && !(is_anyone && votes.is_any_denied);
}

/* Suggests the config line that opens the least: the file's group, else its owner, else root. */
static void suggest(const struct permissions *permissions, const struct account *account,
                    unsigned rights, char *line, size_t room)
{
    struct account member = *account, owner = {permissions->owner};

    if (member.group_count < MOST_GROUPS)
        member.groups[member.group_count++] = permissions->group;
    if (allows(permissions, &member, rights))
        snprintf(line, room, "group = %u", permissions->group);
    else
        snprintf(line, room, "user = %u", allows(permissions, &owner, rights) ? owner.user : 0);
}

const char *permission_problem(ext2_filsys image, const struct account *account, ext2_ino_t number,
                               const struct ext2_inode_large *inode, unsigned rights)
{
    static char problem[200];
    struct permissions permissions = {inode_uid(*inode), inode_gid(*inode), inode->i_mode & 07777};
    char line[32];

    if (account->user != 0)
        read_acl(image, number, &permissions);

    bool is_allowed = allows(&permissions, account, rights);
    if (!is_allowed) {
        suggest(&permissions, account, rights, line, sizeof(line));
        snprintf(problem, sizeof(problem),
                 "is not open to %s (mode %04o%s, owner %u, group %u); to serve it, set '%s' in "
                 "the view",
                 account->user == ANY_USER ? "all users" : "the view's user", permissions.mode,
                 permissions.count ? " with an ACL" : "", permissions.owner, permissions.group,
                 line);
    }
    ext2fs_free_mem(&permissions.attribute);
    return is_allowed ? NULL : problem;
}
