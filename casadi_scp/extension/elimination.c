/* The structure of a factor L D L', from an order of elimination. routes/native/ordering.py is the only user. */

enum { FREE_ZEROS = 8 }; /* what a panel may store beyond its nonzeros: this many, or ZERO_SHARE of its entries */
#define ZERO_SHARE 0.15

/* A symmetric pattern. Its nodes are eliminated in the order of `place`. */
typedef struct {
    int size, n_edges;
    const int *first, *second;
    int *place;
    int *head, *next; /* for each row, the list of its edges to earlier columns */
} edge_list;

static void list_by_rows(const edge_list *edges) {
    for (int i = 0; i < edges->size; i++) edges->head[i] = -1;
    for (int e = 0; e < edges->n_edges; e++) {
        const int a = edges->place[edges->first[e]], b = edges->place[edges->second[e]], row = a > b ? a : b;
        edges->next[e] = edges->head[row];
        edges->head[row] = e;
    }
}

static int edge_column(const edge_list *edges, int e) {
    const int a = edges->place[edges->first[e]], b = edges->place[edges->second[e]];
    return a < b ? a : b;
}

/* Each column's parent, or `size` for a root, and its number of nonzeros. A row of L is a subtree. */
static void grow_tree(const edge_list *edges, int *parent, int *height, int *last_row) {
    for (int i = 0; i < edges->size; i++) {
        parent[i] = edges->size, height[i] = 1, last_row[i] = i;
        for (int e = edges->head[i]; e >= 0; e = edges->next[e])
            for (int j = edge_column(edges, e); last_row[j] != i; j = parent[j]) {
                if (parent[j] == edges->size) parent[j] = i;
                height[j]++;
                last_row[j] = i;
            }
    }
}

/* Children before parents, and the tallest child directly before, where it can join the parent's panel. */
static void number_in_postorder(int size, const int *parent, const int *height, int *number, int *work) {
    int *descendants = work, *tallest = descendants + size + 1, *free_below = tallest + size + 1;
    for (int j = 0; j <= size; j++) descendants[j] = 0, tallest[j] = -1;
    for (int j = 0; j < size; j++) {
        descendants[parent[j]] += descendants[j] + 1;
        if (tallest[parent[j]] < 0 || height[j] >= height[tallest[parent[j]]]) tallest[parent[j]] = j;
    }
    number[size] = size;
    for (int j = size; j >= 0; j--) {
        if (j < size && tallest[parent[j]] == j) {
            number[j] = number[parent[j]] - 1;
        } else if (j < size) {
            number[j] = free_below[parent[j]] - 1;
            free_below[parent[j]] -= descendants[j] + 1;
        }
        free_below[j] = number[j] - (tallest[j] < 0 ? 0 : descendants[tallest[j]] + 1);
    }
}

/* Panel s has the columns from start[s] to before start[s + 1]. Its level is above those of all that update it. */
typedef struct {
    int *start, *height, *level;
} panel_list;

/* `parent_of_last` has the parent of each panel's last column, or `size`. `least_level` is scratch for size + 1. */
static void find_levels(panel_list panels, int count, const int *parent_of_last, int *least_level) {
    for (int k = 0; k <= panels.start[count]; k++) least_level[k] = 0;
    for (int s = 0; s < count; s++) {
        int level = 0;
        for (int k = panels.start[s]; k < panels.start[s + 1]; k++)
            if (least_level[k] > level) level = least_level[k];
        panels.level[s] = level;
        if (least_level[parent_of_last[s]] <= level) least_level[parent_of_last[s]] = level + 1;
    }
}

/* Renumbers `place`, and cuts the columns into runs that share a panel. Returns how many there are.
 * `work` has room for six vectors of size + 1. */
static int find_panels(const edge_list *edges, panel_list panels, int *work) {
    const int size = edges->size;
    int *parent = work, *height = parent + size + 1, *number = height + size + 1, *column_at = number + size + 1;
    int *parent_of_last = column_at + size + 1, count = 0;
    double nonzeros = 0; /* of the open panel */
    list_by_rows(edges);
    grow_tree(edges, parent, height, number);
    number_in_postorder(size, parent, height, number, column_at);
    for (int j = 0; j < size; j++) {
        column_at[number[j]] = j;
        edges->place[j] = number[edges->place[j]];
    }
    for (int k = 0; k < size; k++) {
        const int j = column_at[k], follows_child = k && parent[column_at[k - 1]] == j;
        const int adds_zeros = follows_child && height[j] + 1 > height[column_at[k - 1]];
        const double width = follows_child ? k - panels.start[count - 1] + 1 : 1; /* if the column joins */
        const double stored = width * (height[j] - 1) + width * (width + 1) / 2;
        nonzeros += height[j];
        if (!follows_child || (adds_zeros && stored - nonzeros > scp_max(FREE_ZEROS, ZERO_SHARE * stored))) {
            panels.start[count++] = k;
            nonzeros = height[j];
        }
        panels.height[count - 1] = k - panels.start[count - 1] + height[j];
        parent_of_last[count - 1] = number[parent[j]];
    }
    panels.start[count] = size;
    find_levels(panels, count, parent_of_last, parent_of_last + size + 1);
    return count;
}

/* The rows of each panel, in order. `end` holds where each panel's rows start, and then where they end. */
static void list_panel_rows(const edge_list *edges, int count, const int *start, int *end, int *rows, int *work) {
    int *owner = work, *parent = owner + edges->size, *last_row = parent + edges->size;
    list_by_rows(edges);
    for (int s = 0; s < count; s++) {
        parent[s] = -1;
        for (int i = start[s]; i < start[s + 1]; i++) {
            owner[i] = s, last_row[s] = i, rows[end[s]++] = i;
            for (int e = edges->head[i]; e >= 0; e = edges->next[e])
                for (int t = owner[edge_column(edges, e)]; last_row[t] != i; t = parent[t]) {
                    if (parent[t] < 0) parent[t] = s;
                    rows[end[t]++] = i;
                    last_row[t] = i;
                }
        }
    }
}
