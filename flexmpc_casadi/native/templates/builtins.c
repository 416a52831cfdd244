/* `solve` and `step` as built-in functions of Python, for arguments that need no thought. They use only the
   stable ABI, and need neither its headers nor its library: `take_python` gives them what they call. */
typedef struct py_object py_object;

typedef struct {
  const char *buf;
  py_object *obj;
  intptr_t len, itemsize;
  int readonly, ndim;
  const char *format;
  const intptr_t *shape, *strides, *suboffsets;
  void *internal;
} py_buffer;

typedef struct {
  const char *name;
  py_object *(*function)(py_object *self, py_object *const *arguments, intptr_t count);
  int flags;
  const char *doc;
} py_method;

enum { PY_STRIDES_AND_FORMAT = 0x1c, PY_FASTCALL = 0x80 };

/* In the order of _FUNCTIONS and _OBJECTS in builtins.py. */
typedef struct {
  py_object *(*PyBool_FromLong)(long);
  void (*PyBuffer_Release)(py_buffer *);
  py_object *(*PyByteArray_FromStringAndSize)(const void *, intptr_t);
  void *(*PyBytes_AsString)(py_object *);
  py_object *(*PyCFunction_NewEx)(py_method *, py_object *, py_object *);
  void (*PyErr_Clear)(void);
  void (*PyEval_RestoreThread)(void *);
  void *(*PyEval_SaveThread)(void);
  double (*PyFloat_AsDouble)(py_object *);
  long long (*PyLong_AsLongLongAndOverflow)(py_object *, int *);
  py_object *(*PyObject_GetAttr)(py_object *, py_object *);
  int (*PyObject_GetBuffer)(py_object *, py_buffer *, int);
  int (*PyObject_SetAttr)(py_object *, py_object *, py_object *);
  intptr_t (*PyObject_Size)(py_object *);
  py_object *(*PyObject_Type)(py_object *);
  py_object *(*PySequence_GetItem)(py_object *, intptr_t);
  py_object *(*PyTuple_GetItem)(py_object *, intptr_t);
  py_object *(*PyType_GenericAlloc)(py_object *, intptr_t);
  void (*Py_DecRef)(py_object *);
  void (*Py_IncRef)(py_object *);
  py_object *none, *int_type, *float_type, *int64_type, *float64_type, *list_type, *tuple_type, *array_type;
  py_object *trajectory_type, *states_name, *inputs_name, *labels_name, *values_name, *context_name;
} python_api;

static python_api py;

EXPORTED void take_python(const python_api *api) { py = *api; }

/* An argument's place: a vector of `size` for each of `stages`, of which the first `read` get rows of
   their own from a table. `size` is 0 where only Python may write. */
typedef struct {
  int64_t offset, size, stages, read;
} call_slot;

/* As `Builtins.bound` packs it. */
typedef struct {
  program_state *w;
  const double *phases;
  py_object *plan_type;
  int64_t period, known_modes, least_modes, plan_offset, plan_size;
  call_slot x, modes, x_ref, u_ref, y_ref, d, u_prev, last_mode;
} call_binding;

/* Only to be compared: the instance keeps its type alive. */
static py_object *type_of(py_object *value) {
  py_object *type = py.PyObject_Type(value);
  py.Py_DecRef(type);
  return type;
}

static int is_finite_number(double number) { return fabs(number) < HUGE_VAL; }

/* NaN unless it is a plain number. */
static double number_in(py_object *value) {
  const py_object *type = type_of(value);
  if (type != py.float_type && type != py.int_type && type != py.float64_type && type != py.int64_type) return NAN;
  const double number = py.PyFloat_AsDouble(value);
  if (number != -1 || type != py.int_type) return number;
  int overflow;
  py.PyErr_Clear();
  return py.PyLong_AsLongLongAndOverflow(value, &overflow) == -1 && !overflow ? -1 : NAN;
}

/* A number, a flat list or tuple, or an array of floats or integers with one axis or two. */
typedef struct {
  py_object *value;
  enum { ONE_NUMBER, LISTED_NUMBERS, FLOAT_ARRAY, INTEGER_ARRAY } kind;
  int is_table;
  int64_t rows, columns, row_stride, stride;
  py_buffer view;
} given_numbers;

static void close_numbers(given_numbers *given) {
  if (given->kind >= FLOAT_ARRAY) py.PyBuffer_Release(&given->view);
}

/* Any other value has no rows, or gives NaN. */
static void open_numbers(given_numbers *given, py_object *value) {
  const py_object *type = type_of(value);
  given->value = value, given->kind = ONE_NUMBER, given->is_table = 0, given->rows = given->columns = 1;
  if (type == py.list_type || type == py.tuple_type) {
    given->kind = LISTED_NUMBERS, given->columns = py.PyObject_Size(value);
  } else if (type == py.array_type) {
    const py_buffer *view = &given->view;
    if (py.PyObject_GetBuffer(value, &given->view, PY_STRIDES_AND_FORMAT)) {
      py.PyErr_Clear();
      return;
    }
    const char code = view->itemsize == 8 && !view->format[1] ? view->format[0] : 0;
    given->kind = code == 'd' ? FLOAT_ARRAY : INTEGER_ARRAY, given->rows = 0;
    if ((code != 'd' && code != 'l' && code != 'q') || view->ndim < 1 || view->ndim > 2) return;
    given->is_table = view->ndim == 2;
    given->rows = given->is_table ? view->shape[0] : 1, given->row_stride = view->strides[0];
    given->columns = view->shape[given->is_table], given->stride = view->strides[given->is_table];
  }
}

static double number_at(const given_numbers *given, int64_t row, int64_t column) {
  if (given->kind == ONE_NUMBER) return number_in(given->value);
  double number = NAN;
  if (given->kind == LISTED_NUMBERS) {
    py_object *entry = py.PySequence_GetItem(given->value, (intptr_t)column);
    if (entry) number = number_in(entry), py.Py_DecRef(entry);
    else py.PyErr_Clear();
    return number;
  }
  int64_t integer;
  const char *place = given->view.buf + row * given->row_stride + column * given->stride;
  if (given->kind == INTEGER_ARRAY) return memcpy(&integer, place, 8), (double)integer;
  return memcpy(&number, place, 8), number;
}

/* How the rows of a table are meant: those of a Trajectory were checked when it was made. */
typedef enum { VECTOR_ONLY, FROM_NOW_ON, OF_TRAJECTORY, WITHIN_TRAJECTORY } table_use;

/* These return whether the value was plain and sound. If not, Python writes it again, or says what is wrong. */
static int write_numbers(program_state *w, const call_slot *slot, py_object *value, table_use use, int64_t first) {
  given_numbers given;
  open_numbers(&given, value);
  if (use == VECTOR_ONLY && given.is_table && given.columns == 1)
    given.columns = given.rows, given.stride = given.row_stride, given.rows = 1;
  int is_sound = slot->size && given.columns == slot->size && (use == VECTOR_ONLY ? given.rows == 1 : given.rows > 0);
  if (use == WITHIN_TRAJECTORY && first >= given.rows - slot->stages) is_sound = 0;
  first = first < given.rows ? first : given.rows - 1;
  const int64_t own = given.rows - first < slot->read ? given.rows - first : slot->read;
  double *place = (double *)w + slot->offset;
  for (int64_t row = 0; is_sound && row < (use == FROM_NOW_ON ? given.rows : own); ++row)
    for (int64_t column = 0; column < slot->size; ++column) {
      const double number = number_at(&given, first + row, column);
      is_sound &= is_finite_number(number);
      if (row < own) place[row * slot->size + column] = number;
    }
  for (int64_t i = own * slot->size; is_sound && i < slot->stages * slot->size; ++i) place[i] = place[i - slot->size];
  close_numbers(&given);
  return is_sound;
}

/* `of_inputs` is null where the trajectory must have none. Beyond its end, Python works the inputs out. */
static int write_trajectory(program_state *w, const call_slot *slot, const call_slot *of_inputs, py_object *value,
                            int64_t k) {
  py_object *labels = py.PyObject_GetAttr(value, py.labels_name);
  py_object *states = labels ? py.PyObject_GetAttr(value, py.states_name) : 0;
  py_object *inputs = states ? py.PyObject_GetAttr(value, py.inputs_name) : 0;
  int is_sound = inputs && !py.PyObject_Size(labels) && write_numbers(w, slot, states, OF_TRAJECTORY, k);
  if (is_sound && inputs != py.none) {
    is_sound = of_inputs && write_numbers(w, of_inputs, inputs, WITHIN_TRAJECTORY, k);
    w->arguments.has_u_ref[0] = 1;
  }
  py.PyErr_Clear();
  py.Py_DecRef(labels), py.Py_DecRef(states), py.Py_DecRef(inputs);
  return is_sound;
}

static int is_mode(const call_binding *b, double mode) {
  return mode >= 0 && mode < (double)b->known_modes && mode == (double)(int64_t)mode;
}

static int write_last_mode(const call_binding *b, py_object *value) {
  if (!b->last_mode.size) return value == py.none;
  const double mode = value == py.none ? -1 : number_in(value);
  ((double *)b->w)[b->last_mode.offset] = mode + 1;
  return value == py.none || is_mode(b, mode);
}

static int write_modes(const call_binding *b, py_object *value, int64_t k) {
  double *modes = (double *)b->w + b->modes.offset;
  const int64_t stages = b->modes.stages;
  const int may_be_few = b->least_modes < b->modes.read;
  if (b->phases && (value == py.none || may_be_few))
    memcpy(modes, b->phases + k % b->period * (stages + 1), sizeof(double) * (size_t)(stages + 1));
  /* NO_GUESS of algorithm/arguments.py. */
  for (int64_t j = 0; may_be_few && !b->phases && j < stages; ++j) modes[j] = -1;
  if (value == py.none) return b->period > 0 || !b->least_modes;
  given_numbers given;
  open_numbers(&given, value);
  int is_sound = given.rows && !given.is_table && given.columns >= b->least_modes;
  for (int64_t j = 0; is_sound && j < given.columns; ++j) {
    const double mode = number_at(&given, 0, j);
    is_sound = is_mode(b, mode);
    if (j < b->modes.read) modes[j] = mode;
  }
  b->w->arguments.phase[0] = 0;
  close_numbers(&given);
  return is_sound;
}

static int write_call(const call_binding *b, py_object *const *arguments) {
  py_object *x = arguments[0], *modes = arguments[2], *x_ref = arguments[3], *u_ref = arguments[4];
  py_object *y_ref = arguments[5], *d = arguments[6], *u_prev = arguments[7];
  program_state *w = b->w;
  int overflow;
  const int64_t k = type_of(arguments[1]) == py.int_type ? py.PyLong_AsLongLongAndOverflow(arguments[1], &overflow) : -1;
  const int has_x_ref = x_ref != py.none, is_trajectory = has_x_ref && type_of(x_ref) == py.trajectory_type;
  if (k < 0 || (has_x_ref && y_ref != py.none) || (u_ref != py.none && (!has_x_ref || is_trajectory))) return 0;
  w->arguments.has_x_ref[0] = has_x_ref, w->arguments.is_trajectory[0] = is_trajectory;
  w->arguments.has_u_ref[0] = u_ref != py.none, w->arguments.has_u_prev[0] = u_prev != py.none;
  w->arguments.has_y_ref[0] = y_ref != py.none, w->arguments.has_d[0] = d != py.none, w->arguments.has_guess[0] = 0;
  return write_modes(b, modes, k) && write_last_mode(b, arguments[8]) &&
         write_numbers(w, &b->x, x, VECTOR_ONLY, 0) &&
         (!has_x_ref || (is_trajectory ? write_trajectory(w, &b->x_ref, &b->u_ref, x_ref, k)
                                       : write_numbers(w, &b->x_ref, x_ref, VECTOR_ONLY, 0))) &&
         (u_ref == py.none || write_numbers(w, &b->u_ref, u_ref, VECTOR_ONLY, 0)) &&
         (y_ref == py.none || (type_of(y_ref) == py.trajectory_type
                                   ? write_trajectory(w, &b->y_ref, 0, y_ref, k)
                                   : write_numbers(w, &b->y_ref, y_ref, FROM_NOW_ON, 0))) &&
         (d == py.none || write_numbers(w, &b->d, d, FROM_NOW_ON, 0)) &&
         (u_prev == py.none || write_numbers(w, &b->u_prev, u_prev, VECTOR_ONLY, 0));
}

/* Null, with the exception set, if there is no memory. */
static py_object *new_plan(const call_binding *b, py_object *context) {
  const intptr_t size = (intptr_t)(sizeof(double) * (size_t)b->plan_size);
  py_object *values = py.PyByteArray_FromStringAndSize((double *)b->w + b->plan_offset, size);
  py_object *plan = values ? py.PyType_GenericAlloc(b->plan_type, 0) : 0;
  if (plan && (py.PyObject_SetAttr(plan, py.values_name, values) || py.PyObject_SetAttr(plan, py.context_name, context)))
    py.Py_DecRef(plan), plan = 0;
  py.Py_DecRef(values);
  return plan;
}

static py_object *run_call(py_object *self, py_object *const *arguments, intptr_t count, int in_loop) {
  const call_binding *b = py.PyBytes_AsString(py.PyTuple_GetItem(self, 0));
  program_state *w = b->w;
  if (count != 10 || !write_call(b, arguments)) return py.Py_IncRef(py.none), py.none;
  void *thread = py.PyEval_SaveThread();
  if (in_loop) sample_program(w);
  else solve_program(w);
  py.PyEval_RestoreThread(thread);
  if (w->flow.exit[0] != 0) return py.PyBool_FromLong(0);
  if (in_loop && w->playback.due[0] == 0) return py.PyBool_FromLong(1);
  return new_plan(b, arguments[9]);
}

static py_object *solve_call(py_object *self, py_object *const *arguments, intptr_t count) {
  return run_call(self, arguments, count, 0);
}

static py_object *step_call(py_object *self, py_object *const *arguments, intptr_t count) {
  return run_call(self, arguments, count, 1);
}

/* `self` is a tuple that starts with the bytes of a call_binding, and keeps alive what that points to. */
EXPORTED py_object *new_builtin(int in_loop, py_object *self) {
  static py_method methods[] = {{"solve", solve_call, PY_FASTCALL, 0}, {"step", step_call, PY_FASTCALL, 0}};
  return py.PyCFunction_NewEx(methods + in_loop, self, 0);
}
