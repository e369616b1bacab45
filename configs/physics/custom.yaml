_target_: null # my_file.py:MyClass or package.module.MyClass; other keys are its arguments
