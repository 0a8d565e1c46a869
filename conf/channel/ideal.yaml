name: ideal
