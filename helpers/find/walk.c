/* walk.c: from a path to its files. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "find.h"

#define MOST_LINKS 40
#define LONGEST_NAME 255 /* of a volume */

struct path {
    char text[LONGEST_PATH + 1]; /* without a slash at the end, so the root is empty */
};

struct walk {
    ext2_filsys image;
    const struct account *account;
    const char *top;
    struct path path; /* of the directory that is being read */
    ext2_u32_list directories;
    char denial[400]; /* why the last permission was denied */
};

static const char *shown(const char *path)
{
    return *path ? path : "/";
}

static bool descend(struct path *path, const char *name, size_t length)
{
    size_t used = strlen(path->text);

    return (size_t)snprintf(path->text + used, sizeof(path->text) - used, "/%.*s", (int)length,
                            name) < sizeof(path->text) - used;
}

static void ascend(struct path *path)
{
    char *slash = strrchr(path->text, '/');

    if (slash)
        *slash = '\0';
}

static void read_link(ext2_filsys image, ext2_ino_t number, struct ext2_inode_large *inode,
                      const char *path, struct path *target)
{
    uint64_t length = EXT2_I_SIZE(inode);
    ext2_file_t file = NULL;

    *target = (struct path){""};
    if (length > LONGEST_PATH)
        image_check(EXT2_ET_INODE_CORRUPTED, path);
    if (ext2fs_is_fast_symlink(EXT2_INODE(inode))) {
        memcpy(target->text, inode->i_block, length);
    } else if (inode->i_flags & EXT4_INLINE_DATA_FL) {
        image_read_inline(image, number, target->text, LONGEST_PATH);
    } else {
        image_check(ext2fs_file_open(image, number, 0, &file), path);
        image_check(ext2fs_file_read(file, target->text, (unsigned)length, NULL), path);
        ext2fs_file_close(file);
    }
    target->text[length] = '\0';
}

/* On a denial, puts the reason in `walk->denial`. */
static bool may(struct walk *walk, unsigned rights, ext2_ino_t number,
                const struct ext2_inode_large *inode, const char *path)
{
    const char *problem = permission_problem(walk->image, walk->account, number, inode, rights);

    if (problem)
        snprintf(walk->denial, sizeof(walk->denial), "%.160s %s", shown(path), problem);
    return !problem;
}

/* Looks up a path, but stops at a symbolic link. Returns zero if there is no such file, or if a
 * directory on the way denies access. */
static ext2_ino_t look_up(struct walk *walk, const char *path, struct ext2_inode_large *inode,
                          struct path *reached)
{
    ext2_filsys image = walk->image;
    ext2_ino_t number = EXT2_ROOT_INO;

    *reached = (struct path){""};
    image_read_inode(image, number, inode, "/");
    for (size_t length; *path && !LINUX_S_ISLNK(inode->i_mode); path += length) {
        if (LINUX_S_ISDIR(inode->i_mode) && !may(walk, X_OK, number, inode, reached->text))
            return 0;
        length = strcspn(++path, "/");
        descend(reached, path, length);

        errcode_t err = LINUX_S_ISDIR(inode->i_mode)
                            ? ext2fs_lookup(image, number, path, (int)length, NULL, &number)
                            : EXT2_ET_FILE_NOT_FOUND;
        if (err == EXT2_ET_FILE_NOT_FOUND)
            return 0;
        image_check(err, reached->text);
        image_read_inode(image, number, inode, reached->text);
    }
    return number;
}

/* Makes `real` the path that the link at `real` leads to. Returns zero if it leads nowhere. */
static ext2_ino_t resolve(struct walk *walk, struct path *real, struct ext2_inode_large *inode)
{
    static struct path rest, target, reached;
    const char *at = "";

    for (unsigned links = 0; links < MOST_LINKS;) {
        ext2_ino_t number = look_up(walk, real->text, inode, &reached);

        if (number && LINUX_S_ISLNK(inode->i_mode)) {
            read_link(walk->image, number, inode, real->text, &target);
            if (*at && !descend(&target, at, strlen(at)))
                return 0;
            rest = target;
            at = rest.text;
            ascend(real);
            if (*at == '/')
                *real->text = '\0';
            links++;
        } else if (!number || !*at) {
            return number;
        }
        at += strspn(at, "/");

        size_t length = strcspn(at, "/");
        if (length == 2 && strncmp(at, "..", 2) == 0)
            ascend(real);
        else if (length && (length > 1 || *at != '.') && !descend(real, at, length))
            return 0;
        at += length;
    }
    return 0;
}

static void send_skipped(const char *text)
{
    channel_send(&(struct message){MESSAGE_SKIPPED}, text, strlen(text));
}

static void skip(const char *path, const char *cause)
{
    char text[LONGEST_REASON];

    snprintf(text, sizeof(text), "%.400s %s", path, cause);
    send_skipped(text);
}

static void skip_denied_link(const struct walk *walk)
{
    char text[LONGEST_REASON];

    snprintf(text, sizeof(text), "%.160s is a symbolic link, and %s", walk->path.text,
             walk->denial);
    send_skipped(text);
}

static void send_file(const struct walk *walk, ext2_ino_t number,
                      const struct ext2_inode_large *inode, const char *real)
{
    static char paths[2 * sizeof(struct path)];
    char *end = stpcpy(stpcpy(paths, walk->path.text) + 1, real) + 1;

    channel_send(
        &(struct message){MESSAGE_FILE, .file = image_describe(walk->image, number, inode)}, paths,
        (size_t)(end - paths));
}

static void visit_link(struct walk *walk)
{
    static struct path real;
    struct ext2_inode_large inode;
    size_t top_length = strlen(walk->top);

    real = walk->path;
    *walk->denial = '\0';

    ext2_ino_t number = resolve(walk, &real, &inode);
    if (strncmp(real.text, walk->top, top_length) != 0 ||
        (real.text[top_length] && real.text[top_length] != '/'))
        skip(walk->path.text, "is a symbolic link that leads outside the view's path");
    else if (!*walk->denial &&
             (!number || !LINUX_S_ISREG(inode.i_mode) || inode.i_flags & EXT4_ENCRYPT_FL))
        skip(walk->path.text, "is a symbolic link that leads to no plain file");
    else if (!number || !may(walk, R_OK, number, &inode, real.text))
        skip_denied_link(walk);
    else
        send_file(walk, number, &inode, real.text);
}

/* Listing a directory takes the right to read it, and opening its files the right to search it. */
static bool may_serve(struct walk *walk, ext2_ino_t number, const struct ext2_inode_large *inode)
{
    return may(walk, LINUX_S_ISDIR(inode->i_mode) ? R_OK | X_OK : R_OK, number, inode,
               walk->path.text);
}

static int visit_entry(ext2_ino_t directory, int kind, struct ext2_dir_entry *entry, int offset,
                       int block_size, char *block, void *context);

static void visit(struct walk *walk, ext2_ino_t number)
{
    const char *path = shown(walk->path.text);
    struct ext2_inode_large inode;

    image_read_inode(walk->image, number, &inode, path);
    if (strlen(path + 1) > LONGEST_NAME) {
        skip(path, "is over the limit of 255 bytes for a name");
    } else if (inode.i_flags & EXT4_ENCRYPT_FL) {
        skip(path, "is encrypted by the file system");
    } else if (LINUX_S_ISLNK(inode.i_mode)) {
        visit_link(walk);
    } else if (!LINUX_S_ISREG(inode.i_mode) && !LINUX_S_ISDIR(inode.i_mode)) {
        skip(path, "is neither a file nor a directory");
    } else if (!may_serve(walk, number, &inode)) {
        /* Every file system has this private directory, so it is not reported. */
        if (strcmp(path, "/lost+found") != 0)
            send_skipped(walk->denial);
    } else if (LINUX_S_ISREG(inode.i_mode)) {
        send_file(walk, number, &inode, path);
    } else {
        if (ext2fs_u32_list_test(walk->directories, number))
            image_check(EXT2_ET_DIR_CORRUPTED, path);
        image_check(ext2fs_u32_list_add(walk->directories, number), path);
        image_check(ext2fs_dir_iterate2(walk->image, number, 0, NULL, visit_entry, walk), path);
    }
}

static int visit_entry(ext2_ino_t directory, int kind, struct ext2_dir_entry *entry, int offset,
                       int block_size, char *block, void *context)
{
    struct walk *walk = context;
    size_t length = (size_t)ext2fs_dirent_name_len(entry);

    if (length && length <= 2 && strncmp(entry->name, "..", length) == 0)
        return 0;
    if (!length || memchr(entry->name, '/', length) || memchr(entry->name, '\0', length))
        image_check(EXT2_ET_DIR_CORRUPTED, shown(walk->path.text));
    descend(&walk->path, entry->name, length);
    visit(walk, entry->inode);
    ascend(&walk->path);
    return 0;
}

void walk(ext2_filsys image, const struct list_request *request)
{
    static struct walk walk;
    static struct path target;
    struct ext2_inode_large inode;

    walk = (struct walk){image, &request->account, request->path};

    ext2_ino_t number = look_up(&walk, walk.top, &inode, &walk.path);
    bool is_servable = number && (LINUX_S_ISREG(inode.i_mode) || LINUX_S_ISDIR(inode.i_mode));
    if (*walk.denial || (is_servable && !may_serve(&walk, number, &inode)))
        give_up("%s", walk.denial);
    if (!number)
        give_up("the file system has no %.400s", walk.path.text);
    if (LINUX_S_ISLNK(inode.i_mode)) {
        read_link(image, number, &inode, walk.path.text, &target);
        give_up("%.200s is a symbolic link to %.200s, and none may lead outside 'path'; name the "
                "real path",
                walk.path.text, target.text);
    }
    image_check(ext2fs_u32_list_create(&walk.directories, 0), "/");
    visit(&walk, number);
    channel_send(&(struct message){MESSAGE_LISTED, LINUX_S_ISDIR(inode.i_mode)}, NULL, 0);
}
