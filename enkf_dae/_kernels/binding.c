/* Call a loop if the arguments fit its signature, and else the formula that it stands for. */

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>

#include "loops.h"

#define MOST_AXES 3

static int has_contiguous_rows(PyArrayObject *array) {
    npy_intp expected = sizeof(double);
    for (int axis = PyArray_NDIM(array) - 1; axis > 0; axis--) {
        if (PyArray_DIM(array, axis) > 1 && PyArray_STRIDE(array, axis) != expected) return 0;
        expected *= PyArray_DIM(array, axis);
    }
    return 1;
}

/* Tell whether an axis agrees with what its letter has stood for so far. */
static int take_axis(Operands *operands, char letter, npy_intp length) {
    if (letter == '1') return length == 1;
    ptrdiff_t *size = &operands->size[letter - 'a'];
    if (*size == 0 || (letter == 'j' && *size == 1)) *size = length;
    return *size == length || (letter == 'j' && length == 1);
}

/* Tell whether the argument fits its `count` letters, and if so make it operand i. */
static int take_argument(Operands *operands, int i, PyObject *argument, const char *letters, int count) {
    if (*letters == '.') {
        if (PyFloat_Check(argument)) operands->data[i] = &((PyFloatObject *)argument)->ob_fval;
        return PyFloat_Check(argument);
    }
    PyArrayObject *array = (PyArrayObject *)argument;
    if (!PyArray_CheckExact(argument) || PyArray_TYPE(array) != NPY_DOUBLE || !PyArray_ISBEHAVED_RO(array)) return 0;
    if (*letters == 'j' ? !has_contiguous_rows(array) : !PyArray_IS_C_CONTIGUOUS(array)) return 0;
    operands->data[i] = PyArray_DATA(array);
    if (*letters == '*') return PyArray_SIZE(array) > 0 && take_axis(operands, 'n', PyArray_SIZE(array));
    if (PyArray_NDIM(array) != count) return 0;
    if (*letters == '!') {
        if (!PyArray_ISWRITEABLE(array)) return 0;
        letters = "z";
    }
    for (int axis = 0; axis < count; axis++) {
        if (PyArray_DIM(array, axis) == 0 || !take_axis(operands, letters[axis], PyArray_DIM(array, axis))) return 0;
    }
    operands->stride[i] = PyArray_DIM(array, 0) == 1 ? 0 : PyArray_STRIDE(array, 0) / (npy_intp)sizeof(double);
    return 1;
}

/* Return a new array or float as operand i, for the loop to fill. */
static PyObject *new_result(Operands *operands, int i, const char *letters, int count) {
    if (*letters == '.') {
        PyObject *number = PyFloat_FromDouble(0.0);
        if (number) operands->data[i] = &((PyFloatObject *)number)->ob_fval;
        return number;
    }
    npy_intp shape[MOST_AXES];
    operands->stride[i] = 1;
    for (int axis = 0; axis < count; axis++) {
        shape[axis] = letters[axis] == '1' ? 1 : operands->size[letters[axis] - 'a'];
        if (axis) operands->stride[i] *= shape[axis];
    }
    PyObject *array = PyArray_SimpleNew(count, shape, NPY_DOUBLE);
    if (array) operands->data[i] = PyArray_DATA((PyArrayObject *)array);
    return array;
}

static int letters_of_operand(const char *letters) {
    int count = 0;
    while (letters[count] && letters[count] != ',' && letters[count] != '>') count++;
    return count;
}

/* `self` is the pair (index of the loop, formula). */
static PyObject *call(PyObject *self, PyObject *const *arguments, Py_ssize_t given, PyObject *keywords) {
    const Loop *loop = &LOOPS[PyLong_AsLong(PyTuple_GET_ITEM(self, 0))];
    const char *letters = loop->signature;
    Operands operands = {0};
    PyObject *filled = Py_None;
    int i = 0, fits = keywords == NULL;
    do {
        int count = letters_of_operand(letters);
        fits = fits && i < given && take_argument(&operands, i, arguments[i], letters, count);
        if (fits && *letters == '!') filled = arguments[i];
        letters += count + 1, i++;
    } while (letters[-1] != '>');
    const ptrdiff_t *size = operands.size;
    fits = fits && (size['z' - 'a'] == 0 || size['z' - 'a'] == size['j' - 'a'] * (size['r' - 'a'] + 1));
    fits = fits && (!loop->pays || loop->pays(&operands));
    if (!fits || i != given) return PyObject_Vectorcall(PyTuple_GET_ITEM(self, 1), arguments, given, keywords);

    PyObject *results[MOST_OPERANDS], *answer = NULL;
    int made = 0;
    while (*letters) {
        int count = letters_of_operand(letters);
        if (!(results[made] = new_result(&operands, i++, letters, count))) goto release;
        letters += count + (letters[count] == ','), made++;
    }
    loop->run(&operands);
    if (made < 2) return made ? results[0] : Py_NewRef(filled);
    answer = PyTuple_New(made);
    for (int k = 0; answer && k < made; k++) PyTuple_SET_ITEM(answer, k, Py_NewRef(results[k]));
release:
    while (made) {
        made--;
        Py_DECREF(results[made]);
    }
    return answer;
}

static PyMethodDef CALL = {"kernel", (PyCFunction)(void (*)(void))call, METH_FASTCALL | METH_KEYWORDS, NULL};

static PyObject *twin(PyObject *module, PyObject *arguments) {
    const char *name;
    PyObject *formula;
    if (!PyArg_ParseTuple(arguments, "sO", &name, &formula)) return NULL;
    for (int index = 0; LOOPS[index].name; index++) {
        if (strcmp(LOOPS[index].name, name)) continue;
        PyObject *pair = Py_BuildValue("iO", index, formula);
        PyObject *function = pair ? PyCFunction_New(&CALL, pair) : NULL;
        Py_XDECREF(pair);
        return function;
    }
    return Py_NewRef(formula);
}

static PyObject *signatures(PyObject *module, PyObject *unused) {
    PyObject *found = PyDict_New();
    for (const Loop *loop = LOOPS; found && loop->name; loop++) {
        PyObject *text = PyUnicode_FromString(loop->signature);
        if (!text || PyDict_SetItemString(found, loop->name, text) < 0) Py_CLEAR(found);
        Py_XDECREF(text);
    }
    return found;
}

static PyMethodDef FUNCTIONS[] = {
    {"twin", twin, METH_VARARGS, "Return the loop of this name bound to its formula, or the formula if there is none."},
    {"signatures", signatures, METH_NOARGS, "Return the signature of each loop, by name."},
    {NULL},
};

static PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, "compiled", NULL, -1, FUNCTIONS};

PyMODINIT_FUNC PyInit_compiled(void) {
    import_array();
    return PyModule_Create(&MODULE);
}
