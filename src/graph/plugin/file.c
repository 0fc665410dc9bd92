/* file.c: a sink's files, through the host. */
#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/fault/file_health.h"
#include "graph/plugin/job.h"
#include "runtime/host.h"

int viola_file_create(struct viola_node *node, const char *path, uint64_t size)
{
    return host->create_file(path, size, node_reason(node));
}

int viola_file_open(struct viola_node *node, const char *path, uint32_t flags,
                    struct viola_file **file)
{
    struct file_options options = {
        .path = path,
        .is_read_only = node->spec->is_read_only,
        .is_buffered = flags & VIOLA_FILE_BUFFERED,
        .patience = subtract_or_zero(node->graph->lock_deadline, viola_now()),
    };
    const char *own_path = node->spec->backing_path;
    int err = host->open_file(&options, file, node_reason(node));

    if (err)
        return err;
    (*file)->sink =
        own_path && strcmp(path, own_path) == 0 && !node->health.disk.file ? node : NULL;
    if ((*file)->sink)
        node->health.disk.file = *file;
    return 0;
}

int viola_file_open_ram(struct viola_node *node, uint64_t size, struct viola_file **file)
{
    int err = host->open_ram(node->name, size, file, node_reason(node));

    node->id.has_ram = true;
    node->id.ram_id = err ? 0 : (*file)->ram_id;
    return err;
}

void viola_file_close(struct viola_file *file)
{
    if (file->sink) {
        file->sink->health.disk.file = NULL;
        text_replace(&file->sink->health.disk.problem, NULL);
        file->sink = NULL;
    }
    file->operations->close(file);
}

int viola_file_info(struct viola_node *node, struct viola_file *file, struct viola_file_info *info)
{
    return file->operations->info(file, info, node_reason(node));
}

int viola_file_grow(struct viola_node *node, struct viola_file *file, uint64_t size)
{
    int err = size > node->size ? node_may_grow(node) : 0;

    return err ? err : file->operations->grow(file, size, node_reason(node));
}

int viola_file_io(struct viola_file *file, const struct viola_request *request)
{
    int err = file->operations->io(file, request);

    if (file->sink && (err || request->op == VIOLA_FLUSH))
        file_health_check(file->sink);
    return err;
}
